//! Reads blobs from many threads, and asks git ahead for those that a thread will want next.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;
use std::thread::{self, ThreadId};

use collectionfs_common::error::{Error, Result};
use parking_lot::Mutex;

use super::cat_file::CatFile;
use super::program::Git;

/// Each thread has a process to itself, up to this many. More would cost time, since each process unpacks for itself
/// the bases of the deltas that it meets.
const MAX_PIPELINES: usize = 8;
const MAX_AHEAD: usize = 64;
/// A larger blob is never asked for ahead, since discarding it unread would cost too much.
pub const MAX_AHEAD_SIZE: u64 = 256 << 10;

pub type BlobId = Arc<str>;

/// A `git cat-file` process, and the requests whose answers have not been read yet.
struct Pipeline {
    git: CatFile,
    /// The thread that used it last, and whether that was for a member. Files that members refer to get another
    /// process, so that they do not cancel what was asked for ahead.
    user: (ThreadId, bool),
    unanswered: VecDeque<BlobId>,
    /// The position of the member after the one that was read last.
    next: usize,
    /// How many members were read in order up to `next`.
    run: usize,
}

/// The blobs of one revision, read through a pool of git processes.
pub struct Blobs {
    git: Git,
    /// For each member, its blob if that may be asked for ahead.
    ahead: Vec<Option<BlobId>>,
    /// The processes that are not in use, the least recently used first.
    idle: Mutex<Vec<Pipeline>>,
}

impl Blobs {
    pub fn new(git: Git, ahead: Vec<Option<BlobId>>) -> Self {
        Self { git, ahead, idle: Mutex::default() }
    }

    /// Starts to read a blob. `member` is the position of its member, or `None` if only a reference leads to it.
    pub fn open(&self, id: &BlobId, member: Option<usize>) -> Result<impl Read + use<'_>> {
        let mut pipeline = self.borrow(member)?;
        while pipeline.unanswered.front().is_some_and(|asked| asked != id) {
            pipeline.git.answer(0)?;
            pipeline.unanswered.pop_front();
        }
        pipeline.run = if member == Some(pipeline.next) { pipeline.run + 1 } else { 0 };
        pipeline.next = member.map_or(usize::MAX, |member| member + 1);
        let mut asked: Vec<&BlobId> = pipeline.unanswered.is_empty().then_some(id).into_iter().collect();
        // The longer a thread reads in order, the more is asked for ahead. So reading a few changed files among many
        // fetches no others.
        let (window, waiting) = ((pipeline.run / 2).min(MAX_AHEAD), pipeline.unanswered.len().saturating_sub(1));
        if waiting < window.div_ceil(2) {
            asked.extend(
                self.ahead.iter().skip(pipeline.next + waiting).take(window - waiting).map_while(Option::as_ref),
            );
        }
        if !asked.is_empty() {
            pipeline.git.ask(asked.iter().map(|id| &***id))?;
            pipeline.unanswered.extend(asked.into_iter().cloned());
        }
        pipeline.unanswered.pop_front();
        let Some(header) = pipeline.git.header()? else {
            let reason = format!("the repository lacks its blob {id}; run `git fsck`{}", pipeline.git.stderr_note());
            return Err(Error::unavailable(reason));
        };
        Ok(BlobReader { blobs: self, pipeline: Some(pipeline), left: header.size.saturating_add(1) })
    }

    /// Takes this thread's process, or else starts one, or else takes that which has been idle longest.
    fn borrow(&self, member: Option<usize>) -> Result<Pipeline> {
        let (mut idle, user) = (self.idle.lock(), (thread::current().id(), member.is_some()));
        let own = idle.iter().position(|pipeline| pipeline.user == user);
        if let Some(position) = own.or((idle.len() >= MAX_PIPELINES).then_some(0)) {
            return Ok(Pipeline { user, ..idle.remove(position) });
        }
        drop(idle);
        let git = CatFile::start(&self.git, "--batch")?;
        Ok(Pipeline { git, user, unanswered: VecDeque::new(), next: usize::MAX, run: 0 })
    }
}

/// Reads one blob, and gives the process back at its end. Dropping the reader earlier ends the process.
struct BlobReader<'a> {
    blobs: &'a Blobs,
    pipeline: Option<Pipeline>,
    left: u64,
}

impl Read for BlobReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(pipeline) = &mut self.pipeline else { return Ok(0) };
        let count = pipeline.git.read(&mut self.left, buffer).map_err(io::Error::other)?;
        if self.left == 0 {
            self.blobs.idle.lock().extend(self.pipeline.take());
        }
        Ok(count)
    }
}
