//! Bytes that wait on disk, not in memory, between a listing and its capture.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::show_path;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

/// Free space is checked after this many bytes, so that a small `/tmp` still serves small sources.
const CHECK_INTERVAL: u64 = 64 << 20;
/// No new spool starts in a temporary file that has reached this length. That bounds the wasted space on a file system
/// that cannot free a part of a file.
const MAX_SHARED_LEN: u64 = 256 << 20;
/// Spools start at a multiple of this, so that the disk of each can be freed by itself.
const BLOCK: u64 = 4096;

/// The temporary files that no spool is writing to, each with where the next may start. Spools
/// share them, so that a thousand downloads do not hold a thousand descriptors.
static IDLE: Mutex<Vec<(Weak<File>, u64)>> = Mutex::new(Vec::new());

/// A growing run of bytes at the end of a temporary file with no name.
pub struct Spool {
    part: Arc<FilePart>,
    length: u64,
    min_free: u64,
}

/// The part of a file that a spool and its windows share. A spool's disk is freed when the last of them is dropped.
struct FilePart {
    file: Arc<File>,
    start: u64,
    /// How many bytes to free on drop. Zero for a file that is not a spool's.
    spooled: AtomicU64,
}

impl Drop for FilePart {
    fn drop(&mut self) {
        if let length @ 1.. = *self.spooled.get_mut() {
            // If this fails, the disk is freed when the file is closed.
            let _ = fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, self.start, length);
        }
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        let length = self.length.next_multiple_of(BLOCK);
        self.part.spooled.store(length, Ordering::Relaxed);
        if self.part.start + length < MAX_SHARED_LEN {
            IDLE.lock().push((Arc::downgrade(&self.part.file), self.part.start + length));
        }
    }
}

impl Spool {
    /// Starts an empty spool, which will leave `min_free` bytes free on the temporary disk.
    pub fn new(min_free: u64) -> Result<Self> {
        let idle = std::iter::from_fn(|| IDLE.lock().pop()).find_map(|(file, start)| Some((file.upgrade()?, start)));
        let (file, start) = match idle {
            Some(idle) => idle,
            None => (Arc::new(tempfile::tempfile().cannot("make a temporary file in", &std::env::temp_dir())?), 0),
        };
        Ok(Self { part: Arc::new(FilePart { file, start, spooled: 0.into() }), length: 0, min_free })
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let (start, length) = (self.part.start + self.length, bytes.len() as u64);
        if self.length / CHECK_INTERVAL != (self.length + length) / CHECK_INTERVAL {
            self.check_room()?;
        }
        self.part.file.write_all_at(bytes, start).cannot("write a temporary file in", &std::env::temp_dir())?;
        self.length += length;
        Ok(())
    }

    pub fn whole(&self) -> Window {
        self.part(0..self.length)
    }

    pub fn part(&self, range: Range<u64>) -> Window {
        let (start, length) = (self.part.start + range.start, range.end - range.start);
        Window { part: self.part.clone(), start, length, position: 0 }
    }

    fn check_room(&self) -> Result<()> {
        let directory = std::env::temp_dir();
        let disk = rustix::fs::fstatvfs(&self.part.file).cannot("measure the free space of", &directory)?;
        let min_free = collectionfs_common::limits::reserve_on(&disk, self.min_free);
        if disk.f_bavail.saturating_mul(disk.f_frsize) >= min_free.saturating_add(CHECK_INTERVAL) {
            return Ok(());
        }
        let (directory, reserve) = (show_path(&directory), show_size(min_free));
        Err(Error::other(format!(
            "a temporary copy would leave less than {reserve} free in {directory}; set TMPDIR, or lower `min-free` under [limits]"
        )).transient())
    }
}

/// A reader of a range of a file. Each clone has its own position, so threads can share the descriptor.
#[derive(Clone)]
pub struct Window {
    part: Arc<FilePart>,
    start: u64,
    pub length: u64,
    position: u64,
}

impl Window {
    /// A window on the first `length` bytes of a file.
    pub fn of(file: File, length: u64) -> Self {
        Self {
            part: Arc::new(FilePart { file: Arc::new(file), start: 0, spooled: 0.into() }),
            start: 0,
            length,
            position: 0,
        }
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.length.saturating_sub(self.position).min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let count = self.part.file.read_at(&mut buffer[..wanted], self.start + self.position)?;
        if count == 0 {
            return Err(io::Error::other(Error::unavailable("the file shrank while it was read").transient()));
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_target(to, self.position, self.length)?;
        Ok(self.position)
    }
}

/// Where a seek from `position` leads, among `length` bytes.
pub fn seek_target(to: SeekFrom, position: u64, length: u64) -> io::Result<u64> {
    let position = match to {
        SeekFrom::Start(position) => Some(position),
        SeekFrom::End(offset) => length.checked_add_signed(offset),
        SeekFrom::Current(offset) => position.checked_add_signed(offset),
    };
    Ok(position.ok_or(io::ErrorKind::InvalidInput)?)
}
