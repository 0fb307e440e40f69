//! Reads one page of a bucket's listing.

use std::time::{Duration, SystemTime};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

/// Intelligent-Tiering archives no object that is younger.
const MIN_ARCHIVE_AGE: Duration = Duration::from_secs(89 * 24 * 3600);

#[derive(Debug, PartialEq)]
pub struct S3Object {
    pub key: String,
    pub size: u64,
    pub modified: SystemTime,
    /// The ETag, which changes when the bytes do but is no hash of them. Some servers give none.
    pub etag: Option<String>,
    /// Whether the object is in an archive, from which it can be read only while it is restored. `None` if the listing
    /// cannot tell.
    pub is_archived: Option<bool>,
}

#[derive(Debug, Default, PartialEq)]
pub struct S3Page {
    pub objects: Vec<S3Object>,
    /// With a delimiter: the prefixes that have further keys below them.
    pub folders: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListBucketResult {
    /// Requiring this keeps another document, such as a login page, from passing for an empty bucket.
    is_truncated: bool,
    next_continuation_token: Option<String>,
    encoding_type: Option<String>,
    #[serde(default)]
    contents: Vec<ListedObject>,
    #[serde(default)]
    common_prefixes: Vec<CommonPrefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ListedObject {
    key: String,
    size: u64,
    last_modified: String,
    e_tag: Option<String>,
    storage_class: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CommonPrefix {
    prefix: String,
}

/// A page of the keys that start with `prefix`, and the token of the next page if there is one.
pub(super) fn parse(xml: &[u8], prefix: &str) -> Result<(S3Page, Option<String>)> {
    let invalid = |reason: &str| {
        Error::unavailable(one_line(&format!(
            "the server's listing {reason}; check that AWS_ENDPOINT_URL is an S3 server"
        )))
    };
    let result: ListBucketResult = quick_xml::de::from_reader(xml).map_err(|_| invalid("is not valid"))?;
    // Some servers ignore the request to encode keys, so only their own word counts.
    let is_encoded = result.encoding_type.as_deref() == Some("url");
    let decoded = |key: String| {
        let key = match is_encoded {
            true => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
            false => key,
        };
        if key.starts_with(prefix) { Ok(key) } else { Err(invalid(&format!("has `{key}`, which was not asked for"))) }
    };
    let object = |listed: ListedObject| {
        let modified = iso_time(&listed.last_modified).ok_or_else(|| invalid("has a bad date"))?;
        let etag = listed.e_tag.filter(|etag| !etag.trim_matches('"').is_empty());
        let is_archived = match listed.storage_class.as_deref() {
            Some("GLACIER" | "DEEP_ARCHIVE") => Some(true),
            Some("INTELLIGENT_TIERING") if modified.elapsed().is_ok_and(|age| age > MIN_ARCHIVE_AGE) => None,
            _ => Some(false),
        };
        Ok(S3Object { key: decoded(listed.key)?, size: listed.size, modified, etag, is_archived })
    };
    let page = S3Page {
        objects: result.contents.into_iter().map(object).collect::<Result<_>>()?,
        folders: result.common_prefixes.into_iter().map(|folder| decoded(folder.prefix)).collect::<Result<_>>()?,
    };
    match result.next_continuation_token.filter(|token| !token.is_empty()) {
        None if result.is_truncated => Err(invalid("is cut short, with no token for the rest")),
        token => Ok((page, token.filter(|_| result.is_truncated))),
    }
}

/// Reads a time such as `2030-01-31T12:00:00Z`, or one with an offset.
pub(super) fn iso_time(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(head: &str, key: &str) -> Result<Vec<String>> {
        let object = format!("<Key>{key}</Key><Size>1</Size><LastModified>2020-01-01T00:00:00.000Z</LastModified>");
        let xml = format!("<ListBucketResult><Contents>{object}</Contents>{head}</ListBucketResult>");
        Ok(parse(xml.as_bytes(), "q/")?.0.objects.into_iter().map(|object| object.key).collect())
    }

    #[test]
    fn keys_are_decoded_only_if_the_server_encoded_them() {
        let whole = "<IsTruncated>false</IsTruncated>";
        assert_eq!(keys(whole, "q/a+b%2B&amp; ").unwrap(), ["q/a+b%2B& "]);
        assert_eq!(keys(&format!("{whole}<EncodingType>url</EncodingType>"), "q%2Fa+b%20%2B").unwrap(), ["q/a b +"]);
    }

    #[test]
    fn a_doubtful_listing_is_an_error_and_never_a_shorter_one() {
        for (head, key, expected) in [
            ("<IsTruncated>true</IsTruncated>", "q/a", "no token"),
            ("<IsTruncated>false</IsTruncated>", "q2/a", "not asked for"),
            ("", "q/a", "not valid"),
        ] {
            assert!(keys(head, key).unwrap_err().message().contains(expected), "{expected}");
        }
    }
}
