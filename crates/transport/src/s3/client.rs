//! Signed requests to one bucket.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use collectionfs_common::error::{Error, Result};
use jiff::{SignedDuration, Timestamp};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use ureq::Body;
use ureq::http::header::{IF_MATCH, IF_NONE_MATCH, RANGE};
use ureq::http::{HeaderMap, HeaderValue, Method};

use super::credentials::Keyring;
use super::endpoint::{self, BucketEndpoint};
use super::keys::Signer;
use super::listing::{self, S3Page};
use super::profile::Profile;
use super::refusal::S3Refusal;
use super::signature::{canonical_url, sign};
use crate::http::connections::{Connections, HttpAnswer};
use crate::http::download;
use crate::http::failure::HttpFailure;
use crate::http::headers::date;
use crate::http::retry::Retries;
use crate::variables::Variables;

/// A page has at most 1,000 keys of 1 KiB, which encoding can triple.
const MAX_PAGE: u64 = 16 << 20;
/// A clock that is further than this from the server's may be why a signature was refused.
const MAX_SKEW: SignedDuration = SignedDuration::from_mins(4);

pub(crate) enum S3Request<'a> {
    Get,
    Head,
    Put(&'a [u8]),
    Delete,
    /// A listing, with its query.
    List(&'a [(&'a str, &'a str)]),
}

/// The answers that are not failures.
pub(crate) enum S3Answer {
    /// A success, or a range that starts past the end.
    Done(HttpAnswer),
    NoSuchKey,
    ConditionFailed,
}

/// What a request is signed with, and where it goes. A refusal may correct any part.
struct RequestContext {
    bucket: BucketEndpoint,
    signer: Signer,
    clock_offset: SignedDuration,
}

/// The client of one bucket. It has no `Debug`, since it holds keys. Errors do not name the object, so the caller must.
pub struct S3Client {
    profile: Profile,
    /// Moves to the bucket's own region once a server has named that.
    bucket: Mutex<BucketEndpoint>,
    /// How far the server's clock is ahead of this machine's.
    clock_offset: Mutex<SignedDuration>,
    keyring: Keyring,
    connections: Connections,
    pub timeout: Duration,
}

impl S3Client {
    /// Reads the settings, and sends nothing.
    pub fn new(bucket: &str, variables: &Variables, timeout: Duration) -> Result<Self> {
        let profile = Profile::load(variables)?;
        let bucket = BucketEndpoint::new(bucket, endpoint::region(&profile)?, &profile)?.into();
        let (keyring, connections) = (Keyring::new(variables.clone()), profile.connections());
        Ok(Self { profile, bucket, clock_offset: Mutex::default(), keyring, connections, timeout })
    }

    /// Passes `found` each page of the keys that start with `prefix`. `by_folder` stops at the next `/`.
    pub fn list(&self, prefix: &str, by_folder: bool, mut found: impl FnMut(S3Page) -> Result<()>) -> Result<()> {
        let (mut token, mut seen) = (None::<String>, HashSet::new());
        loop {
            // Encoded, because a key may hold characters that XML cannot.
            let mut query = vec![("list-type", "2"), ("encoding-type", "url"), ("prefix", prefix)];
            query.extend(by_folder.then_some(("delimiter", "/")));
            query.extend(token.as_deref().map(|token| ("continuation-token", token)));
            let xml = Retries::new(self.timeout).run(|timeout| {
                match self.send(&S3Request::List(&query), "", &download::asking_for(None), timeout)? {
                    S3Answer::Done(answer) => download::whole(answer, MAX_PAGE, timeout),
                    _ => Err(Error::unavailable("the server has no such listing; check AWS_ENDPOINT_URL").into()),
                }
            })?;
            let (page, next) = listing::parse(&xml, prefix)?;
            found(page)?;
            token = match next {
                None => return Ok(()),
                Some(next) if seen.insert(next.clone()) => Some(next),
                Some(_) => return Err(Error::unavailable("the server's listing goes round in a circle")),
            };
        }
    }

    /// Whether requests go unsigned, so that anyone could make them. It looks for keys that have appeared meanwhile.
    pub fn is_anonymous(&self) -> Result<bool> {
        Ok(Retries::new(self.timeout).run(|timeout| {
            let signer = self.keyring.signer(timeout)?;
            Ok(signer.keys.is_none() && !self.keyring.renew(&signer, false, timeout)?)
        })?)
    }

    /// One try of one request. If the refusal shows that the region, the time or the keys were wrong, the request is
    /// repeated with the right ones.
    pub(crate) fn send(
        &self,
        request: &S3Request<'_>,
        key: &str,
        headers: &HeaderMap,
        timeout: Duration,
    ) -> Result<S3Answer, HttpFailure> {
        if key.split('/').any(|part| matches!(part, "." | "..")) {
            // A URL would drop that part, and so name another object.
            return Err(Error::unavailable("a key with a part `.` or `..` cannot be asked for").into());
        }
        let is_conditional = headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH);
        let (mut has_moved, mut has_set_clock, mut has_renewed) = (false, false, false);
        loop {
            let signer = self.keyring.signer(self.timeout)?;
            let (bucket, clock_offset) = (self.bucket.lock().clone(), *self.clock_offset.lock());
            let context = RequestContext { bucket, signer, clock_offset };
            let mut answer = self.exchange(request, key, headers, &context, timeout)?;
            let refusal = refusal_in(&mut answer, request, headers, timeout)?;
            let outcome = match (answer.status().as_u16(), &refusal) {
                (_, None) => Ok(S3Answer::Done(answer)),
                (404, Some(refusal)) if refusal.code != "NoSuchBucket" => Ok(S3Answer::NoSuchKey),
                // Old versions of MinIO refuse a conditional PUT with 304.
                (304 | 412, _) if is_conditional => Ok(S3Answer::ConditionFailed),
                (_, Some(refusal)) => Err((refusal, answer)),
            };
            let (refusal, answer) = match outcome {
                Ok(answer) => {
                    self.keyring.note_success();
                    return Ok(answer);
                }
                Err(refused) => refused,
            };
            if !has_moved && self.follow_region(refusal, &context, timeout)? {
                has_moved = true;
            } else if !has_set_clock && refusal.may_be_about_signature() && self.follow_clock(&answer, &context) {
                has_set_clock = true;
            } else if !has_renewed && refusal.may_be_about_signature() && self.renew_keys(refusal, &context.signer)? {
                has_renewed = true;
            } else {
                let failure = refusal.of_bucket(&answer, &context.bucket, &context.signer, self.timeout);
                return Err(self.connections.naming_proxy(&context.bucket.url, failure));
            }
        }
    }

    fn exchange(
        &self,
        request: &S3Request<'_>,
        key: &str,
        headers: &HeaderMap,
        RequestContext { bucket, signer, clock_offset }: &RequestContext,
        timeout: Duration,
    ) -> Result<HttpAnswer, HttpFailure> {
        let mut headers = headers.clone();
        let (method, query) = match request {
            S3Request::Get => (Method::GET, &[][..]),
            S3Request::Head => (Method::HEAD, &[][..]),
            S3Request::List(query) => (Method::GET, *query),
            S3Request::Delete => (Method::DELETE, &[][..]),
            S3Request::Put(bytes) => {
                // A bucket with Object Lock needs a checksum, and this is the one that every server knows.
                let checksum = HeaderValue::try_from(BASE64_STANDARD.encode(Md5::digest(bytes)));
                headers.insert("content-md5", checksum.map_err(Error::other)?);
                (Method::PUT, &[][..])
            }
        };
        let url = canonical_url(&bucket.url, key, query);
        if let Some(keys) = &signer.keys {
            let now = Timestamp::now().checked_add(*clock_offset).map_err(Error::other)?;
            sign(&method, &url, &mut headers, keys, &bucket.region, now)?;
        }
        match request {
            S3Request::Put(bytes) => self.connections.send(method, &url, headers, *bytes, timeout),
            _ => self.connections.send(method, &url, headers, (), timeout),
        }
    }

    /// Moves to the bucket's region if the refusal shows that to be another one. A redirect's `Location` is not
    /// followed, so that a session token goes only to AWS or to the server that the user chose.
    fn follow_region(&self, refusal: &S3Refusal, sent: &RequestContext, timeout: Duration) -> Result<bool> {
        // S3 names the region in any answer about the bucket itself, even in a refusal.
        let ask = || {
            let mut answer = self.exchange(&S3Request::Head, "", &HeaderMap::new(), sent, timeout).ok()?;
            S3Refusal::read(&mut answer).region
        };
        let region = refusal.region.clone().or_else(|| refusal.blames_region().then(ask)?);
        let Some(region) = region.filter(|region| *region != sent.bucket.region) else { return Ok(false) };
        log::debug!("the bucket `{}` is in {region}", sent.bucket.name);
        *self.bucket.lock() = BucketEndpoint::new(&sent.bucket.name, region, &self.profile)?;
        Ok(true)
    }

    /// Signs by the server's clock from now on, if the request was signed with quite another time.
    fn follow_clock(&self, answer: &HttpAnswer, sent: &RequestContext) -> bool {
        let ahead = |theirs| SignedDuration::system_until(SystemTime::now(), theirs).ok();
        let offset = date(answer.headers(), "date").and_then(ahead);
        let offset =
            offset.filter(|&offset| sent.signer.keys.is_some() && (offset - sent.clock_offset).abs() > MAX_SKEW);
        offset.map(|offset| *self.clock_offset.lock() = offset).is_some()
    }

    /// Whether there are other keys to repeat the request with. An unsigned request is never repeated with keys, since
    /// its caller takes the answer for one that any user may read.
    fn renew_keys(&self, refusal: &S3Refusal, refused: &Signer) -> Result<bool, HttpFailure> {
        Ok(self.keyring.renew(refused, refusal.blames_keys(), self.timeout)? && refused.keys.is_some())
    }
}

/// The refusal that an answer is, if it is one. Unless the body is an object's, it is read into memory.
fn refusal_in(
    answer: &mut HttpAnswer,
    request: &S3Request<'_>,
    headers: &HeaderMap,
    timeout: Duration,
) -> Result<Option<S3Refusal>, HttpFailure> {
    match (answer.status().as_u16(), request) {
        (206 | 416, _) if headers.contains_key(RANGE) => Ok(None),
        (200 | 203 | 204, S3Request::Get | S3Request::Head) => Ok(None),
        (200..=204, S3Request::Put(_) | S3Request::Delete | S3Request::List(_)) => {
            let unread = std::mem::replace(answer.body_mut(), Body::builder().data([]));
            let body = download::whole(HttpAnswer::new(unread), MAX_PAGE, timeout)?;
            let refusal = S3Refusal::in_success(answer, &body);
            *answer.body_mut() = Body::builder().data(body);
            Ok(refusal)
        }
        _ => Ok(Some(S3Refusal::read(answer))),
    }
}
