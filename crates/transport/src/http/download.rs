//! Reads a stored file, or a range of it, from an answer.

use std::io::{self, Read};
use std::ops::Range;
use std::time::Duration;

use collectionfs_common::error::Error;
use collectionfs_common::limits::show_size;
use ureq::http::header::{ACCEPT_ENCODING, RANGE};
use ureq::http::{HeaderMap, HeaderValue, StatusCode};

use super::connections::HttpAnswer;
use super::failure::HttpFailure;
use super::headers::header;

/// The headers that ask for a file's own bytes: all of them, or a range.
pub fn asking_for(range: Option<&Range<u64>>) -> HeaderMap {
    // A range of a compressed answer would count the compressed bytes.
    let mut headers = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
    let range = range.and_then(|range| {
        // HTTP has no empty range, so one byte stands in for that. Servers count in signed numbers.
        let [first, last] = [range.start, range.end.saturating_sub(1).max(range.start)].map(|at| at.min(1 << 62));
        format!("bytes={first}-{last}").parse().ok()
    });
    headers.extend(range.map(|range| (RANGE, range)));
    headers
}

/// The error for a file of more than `max_size` bytes.
pub fn too_large(max_size: u64) -> Error {
    Error::unavailable(format!("it is larger than {}, the most that such a file can be", show_size(max_size)))
}

/// The whole body, unless it has more than `max_size` bytes.
pub fn whole(answer: HttpAnswer, max_size: u64, timeout: Duration) -> Result<Vec<u8>, HttpFailure> {
    if answer.body().content_length().is_some_and(|length| length > max_size) {
        return Err(too_large(max_size).into());
    }
    let bytes = up_to(max_size.saturating_add(1), &mut answer.into_body().into_reader(), timeout)?;
    if bytes.len() as u64 > max_size { Err(too_large(max_size).into()) } else { Ok(bytes) }
}

/// As much of `range` as the file has, from the answer to a request for it.
pub fn part(answer: HttpAnswer, range: &Range<u64>, timeout: Duration) -> Result<Vec<u8>, HttpFailure> {
    if answer.status() == StatusCode::RANGE_NOT_SATISFIABLE {
        return Ok(Vec::new());
    }
    let (start, size) = start_and_size(&answer, range.start)?;
    let is_all_wanted = answer.headers().contains_key("content-range");
    let mut body = answer.into_body().into_reader();
    io::copy(&mut body.by_ref().take(range.start - start), &mut io::sink()).map_err(|error| broken(error, timeout))?;
    let bytes = up_to(range.end.saturating_sub(range.start), &mut body, timeout)?;
    if size.is_some_and(|size| (bytes.len() as u64) < size.min(range.end).saturating_sub(range.start)) {
        return Err(HttpFailure::worth_retrying("the server sent less of the range than the file has"));
    }
    if is_all_wanted {
        // Reading to the end lets the connection be used again, but nothing depends on it.
        let _ = body.read(&mut [0]);
    }
    Ok(bytes)
}

/// Where in the file an answer's body starts, which must be no later than `wanted`, and the file's size.
pub fn start_and_size(answer: &HttpAnswer, wanted: u64) -> Result<(u64, Option<u64>), Error> {
    // The status does not tell: some servers send a range with 200, and others the whole file.
    match header(answer.headers(), "content-range").map(parse_content_range) {
        None if answer.status() != StatusCode::PARTIAL_CONTENT => Ok((0, answer.body().content_length())),
        Some(Some((start, size))) if start <= wanted => Ok((start, size)),
        _ => Err(Error::unavailable("the server sent another range than was asked for")),
    }
}

/// Reads `bytes 5-9/100`, where the size may be `*`.
fn parse_content_range(content_range: &str) -> Option<(u64, Option<u64>)> {
    let (range, size) = content_range.strip_prefix("bytes")?.trim_start_matches([' ', '=']).split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, size.parse().ok()))
}

/// The start of the body of an answer that carries no file, such as an error, or nothing if it cannot be read. Reading
/// a short body also lets the connection be used again.
pub fn explanation(answer: &mut HttpAnswer) -> Vec<u8> {
    up_to(64 << 10, &mut answer.body_mut().as_reader(), Duration::ZERO).unwrap_or_default()
}

fn up_to(max_size: u64, body: &mut impl Read, timeout: Duration) -> Result<Vec<u8>, HttpFailure> {
    let mut bytes = Vec::new();
    body.take(max_size).read_to_end(&mut bytes).map_err(|error| broken(error, timeout))?;
    Ok(bytes)
}

/// The failure of reading a body.
pub fn broken(error: io::Error, timeout: Duration) -> HttpFailure {
    HttpFailure::of_error(error.into(), timeout)
}
