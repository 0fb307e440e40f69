//! Signs a request in its headers, with AWS Signature Version 4.
//!
//! AWS's own signer, `aws-sigv4`, would bring much of its SDK's runtime into the build for these few lines.

use std::collections::BTreeMap;

use aws_lc_rs::{digest, hmac};
use collectionfs_common::error::{Error, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::http::header::{AUTHORIZATION, HOST};
use ureq::http::{HeaderMap, Method};
use url::{Position, Url};

use super::keys::AwsKeys;
use crate::http::credentials::secret;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const ESCAPED_IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'/');

/// The URL of `key` in a bucket, spelt in the one way that a signature allows.
pub fn canonical_url(bucket: &Url, key: &str, query: &[(&str, &str)]) -> Url {
    let mut url = bucket.clone();
    url.set_path(&format!("{}{}", bucket.path(), utf8_percent_encode(key, ESCAPED_IN_PATH)));
    let sorted: BTreeMap<_, _> = query.iter().copied().collect();
    let pair = |(name, value)| format!("{name}={}", utf8_percent_encode(value, ESCAPED_IN_QUERY));
    let query = sorted.into_iter().map(pair).collect::<Vec<_>>().join("&");
    url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
    url
}

/// Adds a signature to the `headers` of a request for a [`canonical_url`].
pub fn sign(
    method: &Method,
    url: &Url,
    headers: &mut HeaderMap,
    keys: &AwsKeys,
    region: &str,
    now: jiff::Timestamp,
) -> Result<()> {
    let value =
        |text: &str| secret(text.as_bytes()).ok_or_else(|| Error::usage("an AWS key holds a control character"));
    let (time, day) = (now.strftime("%Y%m%dT%H%M%SZ").to_string(), now.strftime("%Y%m%d").to_string());
    // An upload is hashed only once: its `Content-MD5` is signed, and the server checks the body against that.
    let payload = if method == Method::PUT { "UNSIGNED-PAYLOAD".into() } else { sha256("") };
    headers.insert(HOST, value(&url[Position::BeforeHost..Position::AfterPort])?);
    headers.insert("x-amz-date", value(&time)?);
    headers.insert("x-amz-content-sha256", value(&payload)?);
    if let Some(token) = &keys.session_token {
        headers.insert("x-amz-security-token", value(token)?);
    }

    // Other headers are not signed, since a gateway may change them.
    let is_signed =
        |name: &str| matches!(name, "host" | "content-md5") || name.starts_with("x-amz-") || name.starts_with("if-");
    let all = headers.iter().map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())));
    let signed: BTreeMap<_, _> = all.filter(|(name, _)| is_signed(name)).collect();
    let line =
        |(name, value): (&&str, &str)| format!("{name}:{}\n", value.split_whitespace().collect::<Vec<_>>().join(" "));
    let lines: String = signed.iter().map(|(name, value)| line((name, value))).collect();
    let names = signed.into_keys().collect::<Vec<_>>().join(";");
    let request = [method.as_str(), url.path(), url.query().unwrap_or_default(), &lines, &names, &payload].join("\n");

    let scope = [&day, region, "s3", "aws4_request"];
    let first_key = format!("AWS4{}", keys.secret_access_key).into_bytes();
    let signing_key = scope.iter().fold(first_key, |key, part| hmac_sha256(&key, part));
    let scope = scope.join("/");
    let signature = hex(&hmac_sha256(&signing_key, &[ALGORITHM, &time, &scope, &sha256(&request)].join("\n")));
    let credential = format!("{}/{scope}", keys.access_key_id);
    let authorization = format!("{ALGORITHM} Credential={credential}, SignedHeaders={names}, Signature={signature}");
    headers.insert(AUTHORIZATION, value(&authorization)?);
    Ok(())
}

fn hmac_sha256(key: &[u8], text: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes()).as_ref().into()
}

fn sha256(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected signature is what botocore computes for the same request.
    #[test]
    fn odd_keys_queries_and_a_session_token_are_signed_as_the_aws_tools_sign_them() {
        let bucket = "https://s3.example:8443/b/".parse().unwrap();
        let url = canonical_url(&bucket, "a b+%2F//é~*'", &[("prefix", "x/ ="), ("list-type", "2")]);
        assert_eq!(
            url.as_str(),
            "https://s3.example:8443/b/a%20b%2B%252F//%C3%A9~%2A%27?list-type=2&prefix=x%2F%20%3D"
        );
        let (access_key_id, secret_access_key) = ("key".into(), "secret".into());
        let keys = AwsKeys { access_key_id, secret_access_key, session_token: Some("t/+=".into()), expiration: None };
        let mut headers = HeaderMap::new();
        sign(&Method::GET, &url, &mut headers, &keys, "eu-west-1", "2030-01-31T12:00:00Z".parse().unwrap()).unwrap();
        let expected = "Signature=f61405f6d17c8f50d46c23ab76a501aad9cc83299784692e5c4ffeb04a9bcfb7";
        assert!(headers[AUTHORIZATION].to_str().unwrap().ends_with(expected));
    }
}
