//! Bytes that wait on disk, not in memory, between a listing and its capture.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::error::{Error, IoContext, Result};
use crate::limits::show_size;
use crate::text::show_path;

/// Free space is checked after this many bytes, so that a small `/tmp` still serves small sources.
const UNCHECKED_BYTES: u64 = 64 << 20;

/// A temporary file with no name, which only grows.
pub struct Spool {
    file: Arc<File>,
    length: u64,
    min_free: u64,
}

impl Spool {
    pub fn new(min_free: u64) -> Result<Self> {
        let file = tempfile::tempfile().cannot("make a temporary file in", &std::env::temp_dir())?;
        Ok(Self { file: Arc::new(file), length: 0, min_free })
    }

    /// Adds bytes, and answers where they can be read.
    pub fn append(&mut self, bytes: &[u8]) -> Result<Window> {
        let (start, end) = (self.length, self.length + bytes.len() as u64);
        if start / UNCHECKED_BYTES != end / UNCHECKED_BYTES {
            self.check_room()?;
        }
        self.file.write_all_at(bytes, start).cannot("write a temporary file in", &std::env::temp_dir())?;
        self.length = end;
        Ok(Window { file: self.file.clone(), start, length: end - start, position: 0 })
    }

    pub fn whole(&self) -> Window {
        Window::of(self.file.clone(), self.length)
    }

    fn check_room(&self) -> Result<()> {
        let directory = std::env::temp_dir();
        let disk = rustix::fs::fstatvfs(&self.file).cannot("measure the free space of", &directory)?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) >= self.min_free.saturating_add(UNCHECKED_BYTES) {
            return Ok(());
        }
        let (directory, reserve) = (show_path(&directory), show_size(self.min_free));
        Err(Error::other(format!(
            "a temporary copy would leave less than {reserve} free in {directory}; set TMPDIR, or lower `min-free` under [limits]"
        )))
    }
}

/// Part of a file. Each clone has its own position, so threads can share the descriptor.
#[derive(Clone)]
pub struct Window {
    file: Arc<File>,
    start: u64,
    pub length: u64,
    position: u64,
}

impl Window {
    pub fn of(file: Arc<File>, length: u64) -> Self {
        Self { file, start: 0, length, position: 0 }
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.length.saturating_sub(self.position).min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let count = self.file.read_at(&mut buffer[..wanted], self.start + self.position)?;
        if count == 0 {
            return Err(io::Error::other("the file shrank while it was read"));
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.length.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
