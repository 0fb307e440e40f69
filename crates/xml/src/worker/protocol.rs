//! What a worker and its parent say to each other: a [`WorkerSetup`] that is answered by an empty frame,
//! then for each [`Job`] some [`WorkerMessage`], of which the last is done. A frame is two lengths, a message and a body of raw bytes.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use collectionfs_common::files::{FileDependency, path_bytes};
use collectionfs_common::limits::Limits;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::catalog;
use crate::dependencies::TransientError;
use crate::findings::Findings;
use crate::options::Processing;

/// Most members cross in one system call.
const BUFFER: usize = 128 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct SentPath(#[serde(with = "path_bytes")] pub PathBuf);

#[derive(Clone, Serialize, Deserialize)]
pub struct WorkerSetup {
    pub options: Processing,
    pub limits: Limits,
    pub allowed: Vec<SentPath>,
    pub closed: Vec<SentPath>,
    pub catalogs: catalog::CatalogSetting,
    pub copies: catalog::LocalCopies,
}

/// A request to process one member, whose bytes are the frame's body.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub uri: Option<String>,
    /// The stand-in URL of a member whose source can supply other files.
    pub base: Option<String>,
    pub media_type: String,
    pub is_html: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Verdict {
    /// The member keeps its bytes, unless the findings refuse it.
    Unchanged,
    /// The body is the document to serve.
    Transformed,
    /// No member can be validated.
    BadSchema(String),
    /// The same, because of the option `schematron` or `phase`.
    BadSchematron(String),
    /// A file could not be read for now, so the member is to be tried again.
    TransientError(TransientError),
}

#[derive(Serialize, Deserialize)]
pub struct JobReply {
    pub verdict: Verdict,
    pub inputs: Vec<FileDependency>,
    pub source_files: BTreeSet<String>,
    pub repeatable: bool,
    pub findings: Findings,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly every message is the large one, and none is kept")]
pub enum WorkerMessage {
    /// The time and memory from here on go to this schema or, if there is none, to the member again.
    Compiling(Option<String>),
    /// The worker waits for the parent's answer about the source file with this stand-in URL.
    Wants(String),
    Done(JobReply),
}

/// One end of the socket between a worker and its parent.
pub struct Channel {
    reader: BufReader<UnixStream>,
    writer: BufWriter<UnixStream>,
    timeout: Duration,
}

impl Channel {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        let writer = BufWriter::with_capacity(BUFFER, socket.try_clone()?);
        Ok(Self { reader: BufReader::with_capacity(BUFFER, socket), writer, timeout: Duration::MAX })
    }

    /// Bounds each wait for the other side.
    pub fn set_timeout(&mut self, time: Duration) -> io::Result<()> {
        let (socket, time) = (self.reader.get_ref(), time.max(Duration::from_micros(1)));
        self.timeout = time;
        socket.set_read_timeout(Some(time)).and_then(|()| socket.set_write_timeout(Some(time)))
    }

    pub fn send(&mut self, message: &impl Serialize, body: &[u8]) -> io::Result<()> {
        let message = postcard::to_stdvec(message).map_err(io::Error::other)?;
        let lengths = [message.len(), body.len()].map(|length| (length as u64).to_le_bytes());
        [lengths.as_flattened(), &message, body].into_iter().try_for_each(|part| self.writer.write_all(part))?;
        self.writer.flush()
    }

    /// No part of a frame may be longer than `longest`.
    pub fn receive<T: DeserializeOwned>(&mut self, longest: u64) -> io::Result<(T, Vec<u8>)> {
        if !self.has_frame_within(self.timeout)? {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut lengths = [[0; 8]; 2];
        self.reader.read_exact(lengths.as_flattened_mut())?;
        let [message, body] = lengths.map(u64::from_le_bytes);
        if message.max(body) > longest {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let message = postcard::from_bytes(&self.read(message)?).map_err(io::Error::other)?;
        Ok((message, self.read(body)?))
    }

    /// Whether a frame starts to arrive in time. It waits in `poll`, since a thread in `read` is also woken, in vain, whenever the other side reads what it sent.
    pub fn has_frame_within(&mut self, time: Duration) -> io::Result<bool> {
        let (mut socket, time) = ([PollFd::new(self.reader.get_ref(), PollFlags::IN)], Timespec::try_from(time).ok());
        if self.reader.buffer().is_empty() && retry_on_intr(|| poll(&mut socket, time.as_ref()))? == 0 {
            return Ok(false);
        }
        self.reader.fill_buf().map(|_| true)
    }

    fn read(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.reader.read_exact(&mut bytes).map(|()| bytes)
    }
}
