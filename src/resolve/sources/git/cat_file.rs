//! One long-lived `git cat-file`, which is asked for many objects before it has answered.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Child;

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::limits::exceeded;
use collectionfs_common::text::one_line;
use rustix::fs::{MemfdFlags, memfd_create};

use super::program::{Git, not_started};

/// This many requests fit in the socket's buffer, so asking never waits for git, which may be waiting for us.
pub const MAX_UNANSWERED: usize = 256;

/// The line with which git starts an answer.
pub struct ObjectHeader {
    pub id: String,
    pub size: u64,
}

/// A running `git cat-file`. git ends when its socket closes, so it cannot outlive this process.
pub struct CatFile {
    process: Child,
    socket: BufReader<UnixStream>,
    stderr: File,
}

impl CatFile {
    /// Starts git. With the `mode` `--batch` it gives objects, and with `--batch-check` only their headers.
    pub fn start(git: &Git, mode: &str) -> Result<Self> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_read_timeout(Some(git.timeout).filter(|timeout| !timeout.is_zero()))?;
            let stderr = File::from(memfd_create("git-errors", MemfdFlags::CLOEXEC)?);
            let mut command = git.command(&["cat-file", mode]);
            command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).stderr(stderr.try_clone()?);
            let process = command.process_group(0).spawn()?;
            Ok(Self { process, socket: BufReader::with_capacity(64 << 10, ours), stderr })
        };
        start().map_err(|error| not_started(Error::unreadable(error)))
    }

    pub fn ask<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let lines: String = names.into_iter().flat_map(|name| [name, "\n"]).collect();
        self.socket.get_mut().write_all(lines.as_bytes()).map_err(|error| self.failure(error))
    }

    /// Reads the header of the next answer. `None` if the name matches no object, or more than one.
    pub fn header(&mut self) -> Result<Option<ObjectHeader>> {
        let mut line = String::new();
        match self.socket.read_line(&mut line) {
            Ok(_) if line.ends_with('\n') => {}
            ended => return Err(self.failure(ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()))),
        }
        Ok(match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [id, _, size] => size.parse().ok().map(|size| ObjectHeader { id: id.into(), size }),
            _ => None,
        })
    }

    /// Reads more of the current object. `left` counts its remaining bytes plus the line end after it, and is 0 at the
    /// end.
    pub fn read(&mut self, left: &mut u64, buffer: &mut [u8]) -> Result<usize> {
        let count = (*left - 1).min(buffer.len() as u64) as usize;
        self.socket.read_exact(&mut buffer[..count]).map_err(|error| self.failure(error))?;
        *left -= count as u64;
        if *left == 1 {
            self.socket.read_exact(&mut [0]).map_err(|error| self.failure(error))?;
            *left = 0;
        }
        Ok(count)
    }

    /// The next answer, with no more than the first `most` bytes of its object.
    pub fn answer(&mut self, most: u64) -> Result<Option<(ObjectHeader, Vec<u8>)>> {
        let Some(header) = self.header()? else { return Ok(None) };
        let (mut bytes, mut left) = (vec![0; header.size.min(most) as usize], header.size.saturating_add(1));
        self.read(&mut left, &mut bytes)?;
        while left > 0 {
            self.read(&mut left, &mut [0; 8192])?;
        }
        Ok(Some((header, bytes)))
    }

    /// The start of git's standard error.
    pub fn stderr(&self) -> String {
        let mut words = [0; 1024];
        let length = self.stderr.read_at(&mut words, 0).unwrap_or(0);
        String::from_utf8_lossy(&words[..length]).into_owned()
    }

    /// "; git said: ..." with the start of git's standard error, or nothing if that is empty.
    pub fn stderr_note(&self) -> String {
        match self.stderr().trim() {
            "" => String::new(),
            words => format!("; git said: {}", one_line(&words.replace('\n', " | "))),
        }
    }

    fn failure(&self, error: io::Error) -> Error {
        let said = self.stderr_note();
        let message = match error.kind() {
            io::ErrorKind::WouldBlock => exceeded("`git cat-file` gives no answer", "command-timeout"),
            _ => format!("`git cat-file` has ended ({}){said}", cause(&error)),
        };
        // If git printed no error it was killed, which says nothing about the repository.
        if said.is_empty() {
            Error::unavailable(message).caused_by(error).transient()
        } else {
            Error::unavailable(message)
        }
    }
}

impl Drop for CatFile {
    fn drop(&mut self) {
        // Both calls fail only if git has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
