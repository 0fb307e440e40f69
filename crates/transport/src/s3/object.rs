//! Streams one object, with the bytes that the bucket stores.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use collectionfs_common::error::{Error, Result};
use ureq::http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, IF_MATCH, IF_NONE_MATCH};
use ureq::http::{HeaderMap, HeaderValue};

use super::client::{S3Answer, S3Client, S3Request};
use super::listing::S3Object;
use crate::http::connections::HttpAnswer;
use crate::http::download;
use crate::http::failure::HttpFailure;
use crate::http::headers::{date, header};
use crate::http::resume::ResumingBody;
use crate::http::retry::Retries;

/// The result of [`S3Client::fetch`].
pub enum S3Fetched {
    Object {
        reader: Box<dyn Read>,
        etag: Option<String>,
        modified: Option<SystemTime>,
    },
    Unchanged,
    Missing,
    /// The keys may not read it. That does not show whether it exists.
    Denied(Error),
}

impl S3Client {
    /// Streams an object as it was listed. `None` if it has since been removed or replaced.
    pub fn open(self: &Arc<Self>, S3Object { key, etag, size, .. }: &S3Object) -> Result<Option<impl Read + use<>>> {
        let mut headers = download::asking_for(None);
        headers.extend(etag.as_deref().map(tag_value).transpose()?.map(|etag| (IF_MATCH, etag)));
        let S3Answer::Done(answer) = self.get_as_stored(key, &mut headers, Some(*size))? else { return Ok(None) };
        // Some servers ignore the condition.
        let is_other = etag.as_deref().zip(header(answer.headers(), "etag")).is_some_and(|(a, b)| bare(a) != bare(b));
        Ok((!is_other).then(|| self.body(answer, key, headers).with_size(*size)))
    }

    /// Streams an object as it is now, unless it still has the ETag that the caller `has`.
    pub fn fetch(self: &Arc<Self>, key: &str, has: Option<&str>) -> Result<S3Fetched> {
        let mut headers = download::asking_for(None);
        headers.extend(has.map(tag_value).transpose()?.map(|etag| (IF_NONE_MATCH, etag)));
        let answer = match self.get_as_stored(key, &mut headers, None) {
            Ok(S3Answer::Done(answer)) => answer,
            Ok(S3Answer::NoSuchKey) => return Ok(S3Fetched::Missing),
            Ok(S3Answer::ConditionFailed) => return Ok(S3Fetched::Unchanged),
            Err(failure) if failure.has_code(&["AccessDenied", "403"]) => return Ok(S3Fetched::Denied(failure.error)),
            Err(failure) => return Err(failure.error),
        };
        // Servers that keep objects as files answer for a directory too.
        let media_type = header(answer.headers(), "content-type").unwrap_or_default();
        if media_type.starts_with("httpd/unix-directory") || media_type.starts_with("application/x-directory") {
            return Ok(S3Fetched::Missing);
        }
        let etag = header(answer.headers(), "etag").map(|etag| bare(etag).to_owned()).filter(|etag| !etag.is_empty());
        let modified = date(answer.headers(), "last-modified");
        Ok(S3Fetched::Object { etag, modified, reader: Box::new(self.body(answer, key, headers)) })
    }

    /// Some stores, such as Google's, unpack an object that is labelled as gzip unless the request accepts gzip. But a
    /// gateway may compress any object if the request does. So gzip is accepted, in `headers`, only once an answer
    /// shows that it was unpacked.
    fn get_as_stored(&self, key: &str, headers: &mut HeaderMap, size: Option<u64>) -> Result<S3Answer, HttpFailure> {
        let get = |headers: &HeaderMap| {
            Retries::new(self.timeout).run(|timeout| self.send(&S3Request::Get, key, headers, timeout))
        };
        match get(headers)? {
            S3Answer::Done(answer) if was_unpacked(&answer, size) => {
                headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
                get(headers)
            }
            answer => Ok(answer),
        }
    }

    fn body(self: &Arc<Self>, answer: HttpAnswer, key: &str, headers: HeaderMap) -> ResumingBody {
        let (client, key) = (self.clone(), key.to_owned());
        let repeat = move |more: HeaderMap, timeout: Duration| {
            let mut headers = headers.clone();
            headers.extend(more);
            Ok(match client.send(&S3Request::Get, &key, &headers, timeout)? {
                S3Answer::Done(answer) => Some(answer),
                S3Answer::NoSuchKey | S3Answer::ConditionFailed => None,
            })
        };
        ResumingBody::new(answer, true, self.timeout, repeat)
    }
}

/// Whether an answer says that the store unpacked the object, or has another length than the listed `size`.
fn was_unpacked(answer: &HttpAnswer, size: Option<u64>) -> bool {
    let is_stored_packed = header(answer.headers(), "x-goog-stored-content-encoding") == Some("gzip");
    let has_other_size = size.zip(answer.body().content_length()).is_some_and(|(listed, sent)| listed != sent);
    !answer.headers().contains_key(CONTENT_ENCODING) && (is_stored_packed || has_other_size)
}

/// An ETag as a condition's value. Servers differ in whether they list it with its quotes.
pub fn tag_value(etag: &str) -> Result<HeaderValue> {
    condition_value(&format!("\"{}\"", bare(etag)))
}

/// [`tag_value`] without the quotes.
pub fn bare_tag_value(etag: &str) -> Result<HeaderValue> {
    condition_value(bare(etag))
}

fn condition_value(text: &str) -> Result<HeaderValue> {
    text.parse().map_err(|_| Error::unavailable("the server gave it an invalid ETag"))
}

/// An ETag without its quotes and its mark of weakness.
fn bare(etag: &str) -> &str {
    etag.trim_start_matches("W/").trim_matches('"')
}
