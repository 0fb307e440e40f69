//! The file `index`, which says in which packs to look for an object, so that a small job need not read every trailer.
//!
//! It is only a cache. Its entries have no checksum: if one is wrong, the object is not found at first, and then all
//! the trailers are read.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use collectionfs_common::error::{Error, IoContext, Result};
use serde::{Deserialize, Serialize};

use super::folder::Folder;
use super::index::Index;
use super::object::Prefix;
use super::pack::PackStage;
use super::pack_name::PackName;

pub const INDEX_FILE: &str = "index";
/// An entry is a prefix, and then this many bits for the position of a pack in the header.
const PACK_BITS: u32 = u64::BITS - Prefix::BITS;
const MAX_HEADER_SIZE: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Header {
    /// Each pack's name, bytes and number of objects.
    pub packs: Vec<(PackName, u64, u64)>,
    /// How many of them were written after garbage was last collected.
    pub packs_since_gc: u64,
}

pub struct SavedIndex {
    pub header: Header,
    file: File,
    /// Where the sorted entries start, and their number.
    start: u64,
    len: u64,
}

impl SavedIndex {
    /// `None` if the file is missing or damaged.
    pub fn open(folder: &Folder) -> Option<Self> {
        let (file, mut len) = (File::open(folder.anchor.join(INDEX_FILE)).ok()?, [0; 8]);
        file.read_exact_at(&mut len, 0).ok()?;
        let mut bytes = vec![0; Some(u64::from_le_bytes(len)).filter(|len| *len <= MAX_HEADER_SIZE)? as usize + 4];
        file.read_exact_at(&mut bytes, 8).ok()?;
        let (header, _) = bytes.split_last_chunk().filter(|(it, sum)| crc32fast::hash(it).to_le_bytes() == **sum)?;
        let (header, start): (Header, _) = (postcard::from_bytes(header).ok()?, 8 + bytes.len() as u64);
        Some(Self { header, start, len: file.metadata().ok()?.len().checked_sub(start)? / 8, file })
    }

    /// The packs that have an object with this prefix.
    pub fn packs_with(&self, prefix: Prefix) -> io::Result<Vec<PackName>> {
        const BLOCK: u64 = 256;
        let (mut low, mut high) = (0, self.len);
        while high - low > BLOCK {
            let middle = low.midpoint(high);
            match self.entries(middle, 1)?.first().is_some_and(|entry| entry >> PACK_BITS < prefix.0) {
                true => low = middle,
                false => high = middle,
            }
        }
        let entries = self.entries(low, 2 * BLOCK)?.into_iter().filter(|entry| entry >> PACK_BITS == prefix.0);
        let pack = |entry: u64| self.header.packs.get((entry & ((1 << PACK_BITS) - 1)) as usize);
        Ok(entries.filter_map(pack).map(|(name, ..)| *name).collect())
    }

    fn entries(&self, first: u64, count: u64) -> io::Result<Vec<u64>> {
        let mut bytes = vec![0; count.min(self.len - first) as usize * 8];
        self.file.read_exact_at(&mut bytes, self.start + first * 8)?;
        Ok(bytes.as_chunks().0.iter().map(|entry| u64::from_le_bytes(*entry)).collect())
    }

    /// Replaces the file by one for the sound, durable packs of `index`.
    pub fn write(folder: &Folder, index: &Index, packs_since_gc: u64) -> Result<()> {
        let mut packs = index.packs();
        packs.retain(|pack| pack.stage() == PackStage::Synced && !pack.is_flawed());
        packs.truncate(1 << PACK_BITS);
        let positions: HashMap<PackName, u64> = packs.iter().map(|pack| pack.name).zip(0..).collect();
        let packs = packs.iter().map(|pack| (pack.name, pack.size(), pack.objects())).collect();
        let header = postcard::to_stdvec(&Header { packs, packs_since_gc }).map_err(Error::other)?;
        let checksum = crc32fast::hash(&header).to_le_bytes();
        let (file, path) =
            folder.temporary_file(&[&(header.len() as u64).to_le_bytes(), &header[..], &checksum].concat())?;

        let frames = index.frames().into_iter();
        let pack_of_frame: HashMap<u32, u64> =
            frames.filter_map(|frame| Some((frame.number, *positions.get(&frame.pack.name)?))).collect();
        let (mut writer, mut written) = (BufWriter::with_capacity(1 << 16, file), Ok(()));
        index.for_each(|prefix, frames| {
            for pack in frames.filter_map(|number| pack_of_frame.get(&number)) {
                if written.is_ok() {
                    written = writer.write_all(&(prefix.0 << PACK_BITS | pack).to_le_bytes());
                }
            }
        });
        let shown = folder.path.join(INDEX_FILE);
        written.and_then(|()| writer.flush()).cannot("write", &shown)?;
        path.persist(folder.anchor.join(INDEX_FILE)).cannot("write", &shown)
    }
}
