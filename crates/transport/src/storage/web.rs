//! Storage that a static web server publishes. It can only be read.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::{encode_path, show_without_query};
use ureq::http::HeaderValue;
use ureq::http::header::{CACHE_CONTROL, PRAGMA};
use url::Url;

use super::interface::{FileInfo, Freshness, PutIf, Storage, WholeFile, checked};
use crate::http::connections::HttpAnswer;
use crate::http::failure::HttpFailure;
use crate::http::headers::header;
use crate::http::retry::Retries;
use crate::http::{Connections, HostHeaders, HttpClient, download};
use crate::variables::Variables;

pub struct WebStorage {
    prefix: Url,
    client: HttpClient,
    timeout: Duration,
}

impl WebStorage {
    pub fn new(prefix: &Url, headers: &HostHeaders, variables: Variables, timeout: Duration) -> Self {
        let client = HttpClient::new(Arc::new(Connections::new(variables)), headers, timeout);
        Self { prefix: prefix.clone(), client, timeout }
    }

    /// Asks for a file, and passes the answer to `read` unless the file is absent.
    fn fetch<T>(
        &self,
        name: &str,
        range: Option<&Range<u64>>,
        mut freshness: Freshness,
        read: impl Fn(HttpAnswer, Duration) -> Result<T, HttpFailure>,
    ) -> Result<Option<T>> {
        let mut url = self.prefix.clone();
        url.set_path(&format!("{}/{}", url.path().trim_end_matches('/'), encode_path(checked(name)?.as_bytes())));
        let attempt = |timeout| loop {
            let mut answer = self.ask(url.clone(), range, freshness, timeout)?;
            match answer.status().as_u16() {
                200 | 203 => return read(answer, timeout).map(Some),
                206 | 416 if range.is_some() => return read(answer, timeout).map(Some),
                404 | 410 => drop(download::explanation(&mut answer)),
                _ => return Err(HttpFailure::of_status(answer.status(), answer.headers(), self.timeout)),
            }
            // A cache may remember that the file was absent before it was pushed.
            if std::mem::replace(&mut freshness, Freshness::Current) == Freshness::Current {
                return Ok(None);
            }
        };
        let mut retries = if range.is_some() { Retries::within(self.timeout) } else { Retries::new(self.timeout) };
        retries.run(attempt).map_err(|failure| failure.error.at(show_without_query(&url)))
    }

    fn ask(
        &self,
        mut url: Url,
        range: Option<&Range<u64>>,
        freshness: Freshness,
        timeout: Duration,
    ) -> Result<HttpAnswer, HttpFailure> {
        let mut headers = download::asking_for(range);
        if freshness == Freshness::Current {
            headers.extend([CACHE_CONTROL, PRAGMA].map(|name| (name, HeaderValue::from_static("no-cache"))));
            // Many CDNs ignore those headers, but not a new query. A query of the user's may be signed, so it is left
            // alone.
            if url.query().is_none() {
                url.set_query(Some(&format!("fresh={:016x}", RandomState::new().hash_one(()))));
            }
        }
        self.client.get_once(&url, &headers, timeout)
    }

    fn cannot<T>(&self, action: &str) -> Result<T> {
        let fix = "use the `snapshot+s3:` or `snapshot+file:` URI of what it serves";
        Err(Error::usage(format!("{}: a web server cannot be {action}; {fix}", show_without_query(&self.prefix))))
    }
}

impl Storage for WebStorage {
    fn get(&self, name: &str, max_size: u64, freshness: Freshness) -> Result<Option<WholeFile>> {
        self.fetch(name, None, freshness, |answer, timeout| {
            let version = header(answer.headers(), "etag").map(str::to_owned);
            Ok(WholeFile { bytes: download::whole(answer, max_size, timeout)?, version })
        })
    }

    fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        self.fetch(name, Some(&range), Freshness::Cached, |answer, timeout| download::part(answer, &range, timeout))
    }

    fn is_anonymous(&self) -> Result<bool> {
        self.client.is_anonymous(&self.prefix)
    }

    fn put(&self, _: &str, _: &[u8], _: PutIf<'_>) -> Result<bool> {
        self.cannot("written to")
    }

    fn delete(&self, _: &str) -> Result<()> {
        self.cannot("written to")
    }

    fn list(&self, _: &str, _: &mut dyn FnMut(FileInfo) -> Result<()>) -> Result<()> {
        self.cannot("listed")
    }
}
