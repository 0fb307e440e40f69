//! Conditional requests: what to keep of an answer, so as to ask later whether it changed.

use std::time::{Duration, SystemTime};

use collectionfs_common::uri::without_credentials;
use ureq::http::header::IF_MODIFIED_SINCE;
use ureq::http::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::headers::{date, header};

/// The prefix that ties a validator to the URL that gave it, which a redirect can change, and to whether the answer was
/// public. The URL may be signed, so only its hash is kept.
pub fn scope(url: &Url, public: bool) -> String {
    blake3::hash(format!("{public} {}", without_credentials(url)).as_bytes()).to_hex()[..16].to_owned()
}

/// The validator to keep of an answer, as `SCOPE HEADER VALUE`. `None` if the answer has none that can be trusted.
pub fn of_answer(scope: &str, headers: &HeaderMap) -> Option<String> {
    // Dates, and the tags that many servers make from them, miss a second edit in the same second.
    let now = date(headers, "date").unwrap_or_else(SystemTime::now);
    let age = date(headers, "last-modified").map(|modified| now.duration_since(modified).unwrap_or_default());
    if age.is_some_and(|age| age <= Duration::from_secs(1)) {
        return None;
    }
    let by_tag = header(headers, "etag").map(|tag| format!("{scope} if-none-match {tag}"));
    by_tag.or_else(|| age.and(header(headers, "last-modified")).map(|date| format!("{scope} if-modified-since {date}")))
}

/// The header that asks whether the answer that gave `validator` is still current.
pub fn condition(scope: &str, validator: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = validator.strip_prefix(scope)?.trim_start().split_once(' ')?;
    name.parse().ok().zip(value.parse().ok())
}

/// The date that a `condition` asks about, if it is not about a tag.
pub fn asked_date((name, value): &(HeaderName, HeaderValue)) -> Option<SystemTime> {
    httpdate::parse_http_date(value.to_str().ok().filter(|_| name == IF_MODIFIED_SINCE)?).ok()
}
