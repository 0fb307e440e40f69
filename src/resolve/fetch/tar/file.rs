//! One file of a tar archive.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use collectionfs_common::files::Timestamp;

use crate::resolve::fetch::spool::Window;

/// Where a file's bytes are in the archive, and its attributes.
#[derive(Clone)]
pub struct TarFile {
    /// Where its data starts in the decompressed archive.
    pub start: u64,
    pub size: u64,
    /// The parts of a sparse file that the archive holds, in order. The rest is zeros.
    pub parts: Option<Arc<[Range<u64>]>>,
    pub modified: Timestamp,
    pub executable: bool,
}

impl TarFile {
    pub fn reader(&self, mut archive: Window) -> io::Result<impl Read + use<>> {
        archive.seek(SeekFrom::Start(self.start))?;
        let parts = self.parts.clone().unwrap_or_else(|| std::iter::once(0..self.size).collect());
        Ok(SparseReader { archive, parts, next: 0, position: 0, size: self.size })
    }
}

/// Reads a file's stored parts, with zeros for the holes between them.
struct SparseReader {
    archive: Window,
    parts: Arc<[Range<u64>]>,
    /// The first part that is not all read.
    next: usize,
    position: u64,
    size: u64,
}

impl Read for SparseReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.parts.get(self.next).is_some_and(|part| part.end <= self.position) {
            self.next += 1;
        }
        let part = self.parts.get(self.next).cloned().unwrap_or(self.size..self.size);
        let is_hole = self.position < part.start;
        let count = (if is_hole { part.start } else { part.end } - self.position).min(buffer.len() as u64) as usize;
        match is_hole {
            true => buffer[..count].fill(0),
            false => self.archive.read_exact(&mut buffer[..count])?,
        }
        self.position += count as u64;
        Ok(count)
    }
}
