//! Cutting a large object into chunks by its content, and the lists that name those chunks.
//!
//! An edit moves only the cuts near it, so two versions of a member share their other chunks.

use std::io::{self, Read};

use blake3::{Hash, Hasher};
use fastcdc::v2020::FastCDC;

use super::object::{MAX_CHUNK_SIZE, Object};

/// These sizes are part of the format: an object has one chunk list, so it must always be cut the same way.
const MIN_CHUNK_SIZE: usize = 128 << 10;
const AVERAGE_CHUNK_SIZE: usize = 256 << 10;
/// The most entries in one chunk list.
pub const MAX_ENTRIES: usize = 1024;

const ENTRY_SIZE: usize = 32 + 8;

/// The hash under which an object's top chunk list is stored. It is derived from the object's own hash, so nothing
/// has to record it.
pub fn list_hash(object: &Object) -> Hash {
    blake3::derive_key("collectionfs store 2 chunk list", object.hash.as_bytes()).into()
}

/// Reads a stream chunk by chunk.
pub struct Cutter<R> {
    reader: R,
    buffer: Vec<u8>,
    /// How much of `buffer` was given out.
    given: usize,
    whole: Hasher,
}

impl<R: Read> Cutter<R> {
    pub fn new(reader: R) -> Self {
        Self { reader, buffer: Vec::new(), given: 0, whole: Hasher::new() }
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<&[u8]>> {
        const READ_SIZE: u64 = 4 * MAX_CHUNK_SIZE as u64;
        if self.buffer.len() - self.given < MAX_CHUNK_SIZE {
            self.buffer.drain(..std::mem::take(&mut self.given));
            let known = self.buffer.len();
            self.buffer.reserve(READ_SIZE as usize);
            self.reader.by_ref().take(READ_SIZE).read_to_end(&mut self.buffer)?;
            self.whole.update(&self.buffer[known..]);
        }
        let rest = &self.buffer[self.given..];
        let chunk = FastCDC::new(rest, MIN_CHUNK_SIZE, AVERAGE_CHUNK_SIZE, MAX_CHUNK_SIZE)
            .next()
            .map(|cut| &rest[..cut.length]);
        self.given += chunk.map_or(0, <[u8]>::len);
        Ok(chunk)
    }

    /// The hash and length of all that was read.
    pub fn whole(&self) -> Object {
        Object { hash: self.whole.finalize(), len: self.whole.count() }
    }
}

/// A list of the parts of a large object. At level 0 each entry is a chunk. Above, each is the hash of a list of the
/// level below, with the number of bytes which that list covers.
pub struct ChunkList<'a> {
    pub level: u8,
    entries: &'a [[u8; ENTRY_SIZE]],
}

impl<'a> ChunkList<'a> {
    pub fn encode(level: u8, entries: &[Object]) -> Vec<u8> {
        let entry = |entry: &Object| entry.hash.as_bytes().to_owned().into_iter().chain(entry.len.to_le_bytes());
        [level].into_iter().chain(entries.iter().flat_map(entry)).collect()
    }

    /// `None` unless the bytes are a list that covers `len` bytes, with a level less than `below`.
    pub fn decode(bytes: &'a [u8], len: u64, below: u8) -> Option<Self> {
        let (&level, rest) = bytes.split_first()?;
        let list = Self { level, entries: rest.as_chunks().0 };
        let covered = list.entries().try_fold(0u64, |sum, entry| sum.checked_add(entry.len).filter(|_| entry.len > 0));
        (level < below && covered == Some(len)).then_some(list)
    }

    pub fn entries(&self) -> impl Iterator<Item = Object> + use<'a> {
        self.entries.iter().map(|entry| Object {
            hash: Hash::from_bytes(entry.as_chunks().0[0]),
            len: u64::from_le_bytes(entry.as_chunks().0[4]),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cuts_are_those_of_the_format() {
        let mut cutter = Cutter::new(Hasher::new().finalize_xof().take(2 << 20));
        let lengths: Vec<_> = std::iter::from_fn(|| cutter.next_chunk().unwrap().map(<[u8]>::len)).collect();
        assert_eq!(lengths, [531_215, 294_424, 305_508, 463_976, 351_611, 150_418]);
    }
}
