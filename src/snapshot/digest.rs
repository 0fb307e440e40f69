//! What is kept of a member whose bytes stay at the source.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use blake3::{Hash, Hasher};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, cause};
use crate::local::open_regular;

/// The bytes that one fingerprint covers.
const BLOCK: usize = 128 << 10;

/// Enough to recognise any part of some bytes. A stamp would not do: a write through a mapping
/// need not change it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Digest {
    pub hash: Hash,
    pub len: u64,
    blocks: Vec<[u8; 16]>,
}

#[derive(Default)]
pub struct Digester {
    hasher: Hasher,
    blocks: Vec<[u8; 16]>,
}

fn fingerprint(block: &[u8]) -> [u8; 16] {
    blake3::hash(block).as_bytes().as_chunks().0[0]
}

impl Digester {
    /// Every piece but the last must be whole blocks.
    pub fn add(&mut self, piece: &[u8]) -> &mut Self {
        self.hasher.update(piece);
        self.blocks.extend(piece.chunks(BLOCK).map(fingerprint));
        self
    }

    pub fn finish(&mut self) -> Digest {
        Digest { hash: self.hasher.finalize(), len: self.hasher.count(), blocks: std::mem::take(&mut self.blocks) }
    }
}

impl Digest {
    /// Reads from the source, and fails unless it still has the same bytes there.
    pub fn read<'a>(&self, source: &Path, offset: u64, size: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let end = self.len.min(offset.saturating_add(size as u64));
        if offset >= end {
            return Ok(&[]);
        }
        let from = offset - offset % BLOCK as u64;
        buffer.resize((self.len.min(end.next_multiple_of(BLOCK as u64)) - from) as usize, 0);
        let lost = |cause: &str| {
            Error::unstable(format!(
                "{cause}, and `copy=no` kept no copy; `collectionfs refresh` takes it as it is now"
            ))
        };
        let changed = || lost("it has changed since the snapshot");
        match open_regular(source).and_then(|(file, _)| file.read_exact_at(buffer, from)) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(changed()),
            Err(error) => return Err(lost(&cause(&error))),
        }
        let first = (from / BLOCK as u64) as usize;
        let same = |(block, number)| self.blocks.get(number) == Some(&fingerprint(block));
        if !buffer.chunks(BLOCK).zip(first..).all(same) {
            return Err(changed());
        }
        Ok(&buffer[(offset - from) as usize..(end - from) as usize])
    }
}
