//! Objects: bytes that are known by their hash and their length.

use blake3::Hash;
use serde::{Deserialize, Serialize};

/// An object of more bytes than this is cut into chunks.
pub const MAX_CHUNK_SIZE: usize = 1 << 20;

/// The name of some bytes. It does not keep them in the store: a root or a guard does that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Object {
    pub hash: Hash,
    pub len: u64,
}

impl Object {
    pub fn of(bytes: &[u8]) -> Self {
        Self { hash: blake3::hash(bytes), len: bytes.len() as u64 }
    }

    pub fn is_chunked(&self) -> bool {
        self.len > MAX_CHUNK_SIZE as u64
    }
}

/// The first 44 bits of a hash, which is all that the index keeps. Two hashes can share one, so a
/// match is only a hint until the frame's header confirms it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix(pub u64);

impl Prefix {
    pub const BITS: u32 = 44;

    pub fn of(hash: &Hash) -> Self {
        Self::from_bytes(hash.as_bytes().as_chunks().0[0])
    }

    pub fn from_bytes(first: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(first) >> (u64::BITS - Self::BITS))
    }
}
