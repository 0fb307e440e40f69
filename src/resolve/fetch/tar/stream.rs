//! One pass over the blocks of a tar archive, which decompresses it into a temporary file on the way.

use std::io::{Read, Seek, SeekFrom};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use tar_core::HEADER_SIZE;

use super::dialect::has_valid_checksum;
use crate::resolve::fetch::compression::{Compression, Decompressor};
use crate::resolve::fetch::spool::{Spool, Window};

/// How much is decompressed, and written to the temporary file, at a time.
const DECODED_STEP: usize = 256 << 10;
/// How much of a plain archive is read at a time. Its files' data is passed over.
const PLAIN_STEP: usize = 4 << 10;

/// Whether these bytes start with a tar header. A block with the `ustar` magic counts even if its checksum is wrong.
pub fn is_header(bytes: &[u8]) -> bool {
    let has_magic =
        matches!(bytes.get(257..263), Some(b"ustar\0")) || matches!(bytes.get(257..265), Some(b"ustar  \0"));
    has_magic || has_valid_checksum(bytes)
}

/// A buffered, forward-only reader of an archive's decompressed bytes.
pub struct TarStream {
    archive: Window,
    /// For a compressed archive: the decoder, and the temporary file that keeps its output.
    decoding: Option<(Decompressor<Window>, Spool)>,
    buffer: Vec<u8>,
    /// The part of `buffer` that was filled and is not yet skipped.
    unread: std::ops::Range<usize>,
    /// The offset of the next byte in the decompressed archive.
    pub position: u64,
}

impl TarStream {
    pub fn new(archive: &Window, limits: &Limits) -> Result<Self> {
        let mut head = Vec::new();
        archive.clone().take(HEADER_SIZE as u64).read_to_end(&mut head).map_err(Error::unreadable)?;
        // The first file's name can look like the start of compressed data.
        let decoding = match Compression::of(&head).filter(|_| !has_valid_checksum(&head)) {
            Some(kind) => Some((Decompressor::new(kind, archive.clone(), limits)?, Spool::new(limits.min_free)?)),
            None => None,
        };
        Ok(Self { archive: archive.clone(), decoding, buffer: Vec::new(), unread: 0..0, position: 0 })
    }

    pub fn is_compressed(&self) -> bool {
        self.decoding.is_some()
    }

    /// The next bytes: at least `wanted`, unless the archive ends first. They are a copy, which may be changed.
    pub fn peek(&mut self, wanted: usize) -> Result<&mut [u8]> {
        if self.unread.len() < wanted {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let room = wanted + if self.is_compressed() { DECODED_STEP } else { PLAIN_STEP };
            self.buffer.resize(self.buffer.len().max(room), 0);
            while self.unread.end < wanted {
                let free = &mut self.buffer[self.unread.end..room];
                let count = match &mut self.decoding {
                    None => self.archive.read(free).map_err(Error::unreadable)?,
                    Some((decoder, spool)) => {
                        let count = decoder.read(free).map_err(Error::unreadable)?;
                        spool.append(&free[..count]).map(|()| count)?
                    }
                };
                if count == 0 {
                    break;
                }
                self.unread.end += count;
            }
        }
        Ok(&mut self.buffer[self.unread.clone()])
    }

    /// Skips `count` bytes. False if the archive ends first.
    pub fn skip(&mut self, mut count: u64) -> Result<bool> {
        self.position = self.position.saturating_add(count);
        if !self.is_compressed() && count > self.unread.len() as u64 {
            self.unread = 0..0;
            self.archive.seek(SeekFrom::Start(self.position)).map_err(Error::unreadable)?;
            return Ok(self.position <= self.archive.length);
        }
        while count > 0 {
            let step = count.min(self.peek(1)?.len() as u64);
            if step == 0 {
                return Ok(false);
            }
            self.unread.start += step as usize;
            count -= step;
        }
        Ok(true)
    }

    /// The decompressed archive, as far as it was read.
    pub fn bytes(&self) -> Window {
        self.decoding.as_ref().map_or_else(|| self.archive.clone(), |(_, spool)| spool.whole())
    }
}
