//! A body that is asked for again when it breaks off or stalls, and then goes on from where it was.

use std::io::{self, Read};
use std::time::Duration;

use collectionfs_common::error::Error;
use ureq::BodyReader;
use ureq::http::header::{CONTENT_ENCODING, IF_MATCH};
use ureq::http::{HeaderMap, HeaderValue};

use super::connections::HttpAnswer;
use super::download::{self, broken};
use super::failure::HttpFailure;
use super::headers::header;
use super::retry::Retries;

/// One try of the request that gave the body, with further headers. `None` if the file has changed or gone.
type Repeat = Box<dyn Fn(HeaderMap, Duration) -> Result<Option<HttpAnswer>, HttpFailure> + Send + Sync>;

/// What shows that a later answer continues the bytes that were read, so that two versions are never joined.
enum Continuity {
    /// The same strong ETag. Only the rest is asked for.
    Tag(HeaderValue),
    /// The same bytes so far. The whole body is asked for again.
    Prefix(Box<blake3::Hasher>),
}

pub struct ResumingBody {
    reader: BodyReader<'static>,
    repeat: Repeat,
    continuity: Continuity,
    coding: Option<HeaderValue>,
    /// The length that the body must have, if that is known.
    size: Option<u64>,
    position: u64,
    timeout: Duration,
}

impl ResumingBody {
    /// `trusts_tag` says that the answer's ETag changes whenever its bytes do.
    pub fn new(
        answer: HttpAnswer,
        trusts_tag: bool,
        timeout: Duration,
        repeat: impl Fn(HeaderMap, Duration) -> Result<Option<HttpAnswer>, HttpFailure> + Send + Sync + 'static,
    ) -> Self {
        let coding = answer.headers().get(CONTENT_ENCODING).cloned();
        // A server that compresses as it sends may give other bytes under the same tag.
        let tag = answer.headers().get("etag").filter(|tag| tag.as_bytes().starts_with(b"\"") && coding.is_none());
        let tag = tag.filter(|_| trusts_tag).cloned();
        Self {
            continuity: tag.map_or_else(|| Continuity::Prefix(Box::default()), Continuity::Tag),
            reader: answer.into_body().into_reader(),
            repeat: Box::new(repeat),
            coding,
            size: None,
            position: 0,
            timeout,
        }
    }

    pub fn with_size(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }

    fn read_once(&mut self, buffer: &mut [u8]) -> Result<usize, HttpFailure> {
        let count = self.reader.read(buffer).map_err(|error| broken(error, self.timeout))?;
        self.position += count as u64;
        if let Continuity::Prefix(hasher) = &mut self.continuity {
            hasher.update(&buffer[..count]);
        }
        match self.size {
            Some(size) if self.position > size => {
                Err(Error::unavailable(format!("the server sent more than the {size} bytes that it announced")).into())
            }
            Some(size) if self.position < size && count == 0 && !buffer.is_empty() => Err(HttpFailure::worth_retrying(
                format_args!("the server sent fewer than the {size} bytes that it announced"),
            )),
            _ => Ok(count),
        }
    }

    /// Takes a new answer's body, and reads it up to where the last one ended.
    fn reopen(&mut self, timeout: Duration) -> Result<(), HttpFailure> {
        let changed = || Error::unavailable("it changed while it was being read; try again").transient();
        let mut headers = HeaderMap::new();
        if let Continuity::Tag(tag) = &self.continuity {
            // The last byte is asked for again, so that the range is never empty.
            headers = download::asking_for(Some(&(self.position.saturating_sub(1)..u64::MAX)));
            headers.insert(IF_MATCH, tag.clone());
        }
        let answer = (self.repeat)(headers, timeout)?.ok_or_else(changed)?;
        let (start, size) = download::start_and_size(&answer, self.position)?;
        let is_same_file = match &self.continuity {
            Continuity::Tag(tag) => header(answer.headers(), "etag") == tag.to_str().ok(),
            Continuity::Prefix(_) => start == 0,
        };
        if !is_same_file || answer.headers().get(CONTENT_ENCODING) != self.coding.as_ref() {
            return Err(changed().into());
        }
        let (mut reader, mut skipped) = (answer.into_body().into_reader(), blake3::Hasher::new());
        skipped.update_reader(reader.by_ref().take(self.position - start)).map_err(|error| broken(error, timeout))?;
        match &self.continuity {
            _ if start + skipped.count() < self.position => Err(changed().into()),
            Continuity::Prefix(read) if read.finalize() != skipped.finalize() => Err(changed().into()),
            _ => {
                // A server may send less of a range than was asked for.
                (self.reader, self.size) = (reader, self.size.or(size));
                Ok(())
            }
        }
    }

    fn resume(&mut self, failure: HttpFailure, retries: &mut Retries) -> Result<(), HttpFailure> {
        retries.pause_after(failure)?;
        retries.run(|timeout| self.reopen(timeout))
    }
}

impl Read for ResumingBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Each read has all the tries, so a long body survives many breaks if it gets further between them.
        let mut retries = Retries::new(self.timeout);
        loop {
            match self.read_once(buffer) {
                Ok(count) => return Ok(count),
                Err(failure) => self.resume(failure, &mut retries).map_err(|last| io::Error::other(last.error))?,
            }
        }
    }
}
