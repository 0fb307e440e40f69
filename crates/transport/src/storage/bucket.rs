//! Storage below a prefix of an S3 bucket.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use ureq::http::header::{CACHE_CONTROL, IF_MATCH, IF_NONE_MATCH, RANGE};
use ureq::http::{HeaderMap, HeaderValue};
use url::Url;

use super::interface::{FileInfo, Freshness, PutIf, SCRATCH, Storage, WholeFile, checked, is_name};
use crate::http::download;
use crate::http::failure::HttpFailure;
use crate::http::headers::header;
use crate::http::retry::Retries;
use crate::s3::client::{S3Answer, S3Client, S3Request};
use crate::s3::object::{bare_tag_value, tag_value};
use crate::variables::Variables;

/// The codes with which servers say that they do not know a condition.
const UNSUPPORTED: &[&str] = &["501", "NotImplemented", "NotSupported", "UnsupportedHeader", "InvalidArgument"];

pub struct BucketStorage {
    client: S3Client,
    bucket: String,
    /// Empty, or ending in `/`, so that the prefix `q` does not match the keys below `q2/`.
    prefix: String,
    /// The server matches the ETag of a write only without its quotes, as some versions of Ceph do.
    needs_bare_tags: AtomicBool,
    /// Whether the server obeys [`PutIf::Absent`] and [`PutIf::Version`], once that has been tried.
    honoured: Mutex<Option<[bool; 2]>>,
}

impl BucketStorage {
    pub fn new(url: &Url, variables: &Variables, timeout: Duration) -> Result<Self> {
        if url.port().is_some() || !url.username().is_empty() || url.password().is_some() {
            let fix =
                "give the server in AWS_ENDPOINT_URL, and the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
            return Err(Error::invalid(format!("an `s3:` URI has only a bucket and a prefix; {fix}")));
        }
        let prefix = percent_decode_str(url.path().trim_matches('/')).decode_utf8();
        let prefix = prefix.map_err(|_| Error::invalid("an S3 prefix must be UTF-8"))?;
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        let bucket = url.host_str().unwrap_or_default().to_owned();
        let client = S3Client::new(&bucket, variables, timeout)?;
        Ok(Self { client, bucket, prefix, needs_bare_tags: false.into(), honoured: Mutex::default() })
    }

    /// Puts the file's URI before an error's message.
    fn naming(&self, name: &str, error: Error) -> Error {
        error.at(one_line(&format!("s3://{}/{}{name}", self.bucket, self.prefix)))
    }

    /// Sends a request and passes the outcome to `read`, trying both again after a failure that may pass.
    fn exchange<T>(
        &self,
        request: S3Request<'_>,
        name: &str,
        headers: &HeaderMap,
        mut read: impl FnMut(Result<S3Answer, HttpFailure>, Duration) -> Result<T, HttpFailure>,
    ) -> Result<T, HttpFailure> {
        let key = format!("{}{}", self.prefix, checked(name)?);
        let timeout = self.client.timeout;
        let mut retries = if headers.contains_key(RANGE) { Retries::within(timeout) } else { Retries::new(timeout) };
        let result = retries.run(|timeout| read(self.client.send(&request, &key, headers, timeout), timeout));
        result.map_err(|failure| HttpFailure { error: self.naming(name, failure.error), ..failure })
    }

    fn write(&self, name: &str, bytes: &[u8], condition: PutIf<'_>) -> Result<bool, HttpFailure> {
        let spell = if self.needs_bare_tags.load(Ordering::Relaxed) { bare_tag_value } else { tag_value };
        let headers = HeaderMap::from_iter(match condition {
            PutIf::Always => None,
            PutIf::Absent => Some((IF_NONE_MATCH, HeaderValue::from_static("*"))),
            PutIf::Version(etag) => Some((IF_MATCH, spell(etag).map_err(|error| self.naming(name, error))?)),
        });
        let mut tries = 0;
        let is_written = self.exchange(S3Request::Put(bytes), name, &headers, |answer, _| {
            tries += 1;
            match (answer?, condition) {
                (S3Answer::Done(_), _) => Ok(true),
                (S3Answer::ConditionFailed, PutIf::Absent) | (_, PutIf::Version(_)) => Ok(false),
                _ => {
                    Err(Error::unavailable("the server did not take it; check the bucket and AWS_ENDPOINT_URL").into())
                }
            }
        })?;
        if is_written || tries == 1 {
            return Ok(is_written);
        }
        // An earlier try whose answer was lost may be what made the condition fail.
        Ok(self.get_range(name, 0..bytes.len() as u64 + 1)?.is_some_and(|found| found == bytes))
    }

    /// Tries both conditions on one scratch file. A refusal that is not about the condition is an error.
    fn probe(&self) -> Result<[bool; 2]> {
        let name = format!("{SCRATCH}probe-{:016x}", RandomState::new().hash_one(()));
        let unless_unsupported =
            |failure: HttpFailure| if failure.has_code(UNSUPPORTED) { Ok(false) } else { Err(failure) };
        let absent = self.probe_absent(&name).or_else(unless_unsupported)?;
        if !absent {
            self.put(&name, b"first", PutIf::Always)?;
        }
        let version = self.probe_version(&name).or_else(unless_unsupported)?;
        // Keys that may write but not delete can still push.
        if let Err(error) = self.delete(&name) {
            log::debug!("{}", error.message());
        }
        Ok([absent, version])
    }

    /// Whether the absent file `name` can be written once, and only once, on the condition that it is absent.
    fn probe_absent(&self, name: &str) -> Result<bool, HttpFailure> {
        Ok(self.write(name, b"first", PutIf::Absent)? && !self.write(name, b"second", PutIf::Absent)?)
    }

    /// Whether a version of the existing file `name` can be replaced once, and only once.
    fn probe_version(&self, name: &str) -> Result<bool, HttpFailure> {
        let lost = || self.naming(name, Error::unavailable("the server does not have a file that was just written"));
        let Some(version) = self.get(name, 16, Freshness::Current)?.ok_or_else(lost)?.version else { return Ok(false) };
        for is_bare in [false, true] {
            self.needs_bare_tags.store(is_bare, Ordering::Relaxed);
            if self.write(name, b"second", PutIf::Version(&version))? {
                return Ok(!self.write(name, b"third", PutIf::Version(&version))?);
            }
        }
        Ok(false)
    }
}

impl Storage for BucketStorage {
    fn get(&self, name: &str, max_size: u64, freshness: Freshness) -> Result<Option<WholeFile>> {
        let mut headers = download::asking_for(None);
        if freshness == Freshness::Current {
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        Ok(self.exchange(S3Request::Get, name, &headers, |answer, timeout| {
            let S3Answer::Done(answer) = answer? else { return Ok(None) };
            let version = header(answer.headers(), "etag").map(str::to_owned);
            Ok(Some(WholeFile { bytes: download::whole(answer, max_size, timeout)?, version }))
        })?)
    }

    fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        Ok(self.exchange(
            S3Request::Get,
            name,
            &download::asking_for(Some(&range)),
            |answer, timeout| match answer? {
                S3Answer::Done(answer) => download::part(answer, &range, timeout).map(Some),
                _ => Ok(None),
            },
        )?)
    }

    fn put(&self, name: &str, bytes: &[u8], condition: PutIf<'_>) -> Result<bool> {
        Ok(self.write(name, bytes, condition)?)
    }

    fn honours(&self, condition: PutIf<'_>) -> Result<bool> {
        if condition == PutIf::Always {
            return Ok(true);
        }
        let mut known = self.honoured.lock();
        let [absent, version] = known.map_or_else(|| self.probe(), Ok)?;
        *known = Some([absent, version]);
        Ok(if condition == PutIf::Absent { absent } else { version })
    }

    fn is_archived(&self, name: &str) -> Result<bool> {
        Ok(self.exchange(S3Request::Head, name, &HeaderMap::new(), |answer, _| match answer {
            Ok(S3Answer::Done(answer)) => Ok(answer.headers().contains_key("x-amz-archive-status")),
            // The refusal of a `HEAD` has no body to give the reason. In any case the file cannot be read.
            Err(failure) if failure.has_code(&["403"]) => Ok(true),
            other => other.map(|_| false),
        })?)
    }

    fn is_anonymous(&self) -> Result<bool> {
        self.client.is_anonymous()
    }

    fn delete(&self, name: &str) -> Result<()> {
        Ok(self.exchange(S3Request::Delete, name, &HeaderMap::new(), |answer, _| answer.map(drop))?)
    }

    fn list(&self, prefix: &str, found: &mut dyn FnMut(FileInfo) -> Result<()>) -> Result<()> {
        let listed = self.client.list(&format!("{}{prefix}", self.prefix), false, |page| {
            for object in page.objects {
                // This leaves out the markers that consoles make for folders.
                if let Some(name) = object.key.strip_prefix(&self.prefix).filter(|name| is_name(name)) {
                    found(FileInfo {
                        name: name.into(),
                        size: object.size,
                        modified: object.modified,
                        is_archived: object.is_archived,
                    })?;
                }
            }
            Ok(())
        });
        listed.map_err(|error| self.naming(prefix, error))
    }
}
