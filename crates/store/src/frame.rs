//! Frames: neighbouring objects that are compressed and checked together.
//!
//! A frame is a payload and a header. The header says where the payload is and what it holds, so
//! that a frame can be found and read with no other part of its pack.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use blake3::Hash;
use zstd::bulk::{Compressor, Decompressor};

use super::cache::Weighed;
use super::object::MAX_CHUNK_SIZE;

/// A frame is closed at this many bytes. Larger ones compress better, but each miss costs more.
pub const FULL_FRAME: usize = 128 << 10;
const MAX_OBJECTS: usize = 512;
/// What a frame may decode to. A header that claims more is damaged.
const MAX_FRAME_SIZE: usize = MAX_CHUNK_SIZE;
const ZSTD_LEVEL: i32 = 1;

/// The bytes of a header before its entries: mark, count, offset, length, checksum, kind and codec.
const FIXED: usize = 8 + 4 + 8 + 4 + 4 + 1 + 1;
const ENTRY: usize = 32 + 4;
const CHECKSUM: usize = 4;

/// The first bytes of a pack's random name. Each header starts with them, so that headers can be found by a search, and
/// no member's bytes can imitate one.
pub type PackMark = [u8; 8];

/// What a frame holds. Each kind has packs of its own, so that losing a pack of content loses no member's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// The bytes of members.
    Content = 0,
    /// Pages and chunk lists, one to a frame.
    Structure = 1,
}

#[derive(Clone, Debug)]
pub struct FrameHeader {
    pub payload_offset: u64,
    pub payload_len: u32,
    payload_checksum: u32,
    pub kind: FrameKind,
    compressed: bool,
    /// Each object's hash, and where it ends in the decoded payload.
    entries: Vec<(Hash, u32)>,
}

/// The objects of a frame that is not written yet.
#[derive(Default)]
pub struct OpenFrame {
    bytes: Vec<u8>,
    entries: Vec<(Hash, u32)>,
}

impl OpenFrame {
    pub fn add(&mut self, hash: Hash, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.entries.push((hash, self.bytes.len() as u32));
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_FRAME || self.entries.len() == MAX_OBJECTS
    }

    /// Compresses the frame, unless it hardly shrinks. Gives its header, which lacks the offset yet, and its payload.
    pub fn close(self, kind: FrameKind) -> io::Result<(FrameHeader, Vec<u8>)> {
        thread_local!(static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) });
        let packed = COMPRESSOR.with_borrow_mut(|compressor| match compressor {
            Some(compressor) => compressor.compress(&self.bytes),
            None => compressor.insert(Compressor::new(ZSTD_LEVEL)?).compress(&self.bytes),
        })?;
        let compressed = packed.len() < self.bytes.len() - self.bytes.len() / 32;
        let payload = if compressed { packed } else { self.bytes };
        Ok((FrameHeader { compressed, ..FrameHeader::plain(kind, &payload, self.entries) }, payload))
    }
}

impl FrameHeader {
    fn plain(kind: FrameKind, payload: &[u8], entries: Vec<(Hash, u32)>) -> Self {
        let (payload_len, payload_checksum) = (payload.len() as u32, crc32fast::hash(payload));
        Self { payload_offset: 0, payload_len, payload_checksum, kind, compressed: false, entries }
    }

    /// The header for a chunk that lies in the pack already.
    pub fn in_place(payload_offset: u64, hash: Hash, chunk: &[u8]) -> Self {
        Self { payload_offset, ..Self::plain(FrameKind::Content, chunk, vec![(hash, chunk.len() as u32)]) }
    }

    /// The bytes that the header of a frame with this many objects takes.
    pub fn stored_len(objects: u32) -> usize {
        FIXED + objects as usize * ENTRY + CHECKSUM
    }

    pub fn count(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn hashes(&self) -> impl Iterator<Item = &Hash> {
        self.entries.iter().map(|(hash, _)| hash)
    }

    /// Each object's hash, and its place in the decoded payload.
    pub fn objects(&self) -> impl Iterator<Item = (&Hash, Range<usize>)> {
        (0..self.entries.len()).map(|position| (&self.entries[position].0, self.range_of(position)))
    }

    pub fn find(&self, hash: &Hash) -> Option<Range<usize>> {
        // Comparing as bytes, since `Hash` takes constant time, which is slow.
        self.hashes().position(|own| own.as_bytes() == hash.as_bytes()).map(|position| self.range_of(position))
    }

    fn range_of(&self, position: usize) -> Range<usize> {
        position.checked_sub(1).map_or(0, |before| self.entries[before].1 as usize)..self.entries[position].1 as usize
    }

    pub fn decoded_len(&self) -> usize {
        self.entries.last().map_or(0, |(_, end)| *end as usize)
    }

    pub fn encode(&self, mark: &PackMark, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.extend(mark);
        bytes.extend(self.count().to_le_bytes());
        bytes.extend(self.payload_offset.to_le_bytes());
        bytes.extend(self.payload_len.to_le_bytes());
        bytes.extend(self.payload_checksum.to_le_bytes());
        bytes.extend([self.kind as u8, self.compressed.into()]);
        for (hash, end) in &self.entries {
            bytes.extend(hash.as_bytes());
            bytes.extend(end.to_le_bytes());
        }
        bytes.extend(crc32fast::hash(&bytes[start..]).to_le_bytes());
    }

    /// Reads the header at `offset`. Without the `count` of its objects, that takes one more read.
    pub fn read(file: &File, mark: &PackMark, offset: u64, count: Option<u32>) -> io::Result<Self> {
        let mut stated = [0; 4];
        if count.is_none() {
            file.read_exact_at(&mut stated, offset.saturating_add(mark.len() as u64))?;
        }
        let mut bytes = vec![0; Self::stored_len(count.unwrap_or(u32::from_le_bytes(stated)).min(MAX_OBJECTS as u32))];
        file.read_exact_at(&mut bytes, offset)?;
        Self::decode(&bytes, mark).ok_or_else(|| io::Error::other("a frame's header is wrong"))
    }

    /// `None` if the bytes are no header of the pack with this mark.
    pub fn decode(bytes: &[u8], mark: &PackMark) -> Option<Self> {
        let (checked, checksum) = bytes.split_last_chunk()?;
        let mut rest = checked.strip_prefix(mark).filter(|_| crc32fast::hash(checked).to_le_bytes() == *checksum)?;
        let count = u32::from_le_bytes(take(&mut rest)?);
        let payload_offset = u64::from_le_bytes(take(&mut rest)?);
        let payload_len = u32::from_le_bytes(take(&mut rest)?);
        let payload_checksum = u32::from_le_bytes(take(&mut rest)?);
        let [kind, codec] = take(&mut rest)?;
        let kind = *[FrameKind::Content, FrameKind::Structure].get(usize::from(kind))?;
        let compressed = *[false, true].get(usize::from(codec))?;
        let entry = |_| Some((Hash::from_bytes(take(&mut rest)?), u32::from_le_bytes(take(&mut rest)?)));
        let entries: Vec<_> = (0..count).map(entry).collect::<Option<_>>()?;
        let header = Self { payload_offset, payload_len, payload_checksum, kind, compressed, entries };
        let (stored, decoded) = (payload_len as usize, header.decoded_len());
        let fits = decoded <= MAX_FRAME_SIZE && if compressed { stored < decoded } else { stored == decoded };
        (fits && header.entries.is_sorted_by_key(|(_, end)| *end)).then_some(header)
    }

    /// The payload, checked and decoded.
    pub fn read_payload(&self, file: &File) -> io::Result<Vec<u8>> {
        let len = self.payload_len as usize;
        let mut payload = Vec::with_capacity(len);
        // Reading into spare capacity saves filling it with zeros first.
        while payload.len() < len {
            let offset = self.payload_offset.saturating_add(payload.len() as u64);
            if rustix::io::retry_on_intr(|| {
                rustix::io::pread(file, rustix::buffer::spare_capacity(&mut payload), offset)
            })? == 0
            {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        payload.truncate(len);
        self.decode_payload(payload)
    }

    pub fn decode_payload(&self, mut payload: Vec<u8>) -> io::Result<Vec<u8>> {
        thread_local!(static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default());
        if crc32fast::hash(&payload) != self.payload_checksum {
            return Err(io::Error::other("a frame's checksum is wrong"));
        }
        if self.compressed {
            let mut decoded = Vec::with_capacity(self.decoded_len());
            DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(&payload, &mut decoded))?;
            payload = decoded;
        }
        match payload.len() == self.decoded_len() {
            true => Ok(payload),
            false => Err(io::Error::other("a frame decodes to the wrong length")),
        }
    }
}

impl Weighed for FrameHeader {
    fn weight(&self) -> usize {
        self.entries.capacity() * ENTRY
    }
}

/// Takes the first bytes off a slice.
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}
