//! The pack file: objects, each followed by its checksums, and then an index.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::atomic::Ordering;

use blake3::Hash;
use tempfile::{NamedTempFile, TempPath};

use super::Store;
use super::object::{BLOCK, Object, ObjectSet, Place, checksum, stored_len};
use crate::error::{IoContext, Result};
use crate::failpoint;

/// An index entry: hash, offset and length.
pub const ENTRY: u64 = 32 + 4 + 8;
/// A pack is closed once it is this large.
pub const FULL: u64 = 64 << 20;
const LONGEST_INDEX: usize = 4 << 20;
const BUFFER: usize = 512 << 10;

pub struct Pack {
    pub count: u32,
    pub size: u64,
}

/// The count is in the name, so that no flipped byte can lose more than one object.
pub fn name(number: u32, count: u32) -> String {
    format!("{number}-{count}.pack")
}

pub fn parse_name(text: &str) -> Option<(u32, u32)> {
    let (number, count) = text.strip_suffix(".pack")?.split_once('-')?;
    let (number, count) = (number.parse().ok()?, count.parse().ok()?);
    (number > 0 && text == name(number, count)).then_some((number, count))
}

/// Adds the objects of a pack that `objects` lacks. Entries that point outside it are left out.
pub fn load(path: &Path, number: u32, count: u32, objects: &mut ObjectSet) -> io::Result<Pack> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    if let Some(data_len) = size.checked_sub(u64::from(count) * ENTRY) {
        file.seek(SeekFrom::Start(data_len))?;
        objects.reserve(count as usize);
        let mut index = BufReader::with_capacity(BUFFER, file);
        for _ in 0..count {
            let hash = Hash::from_bytes(read_array(&mut index)?);
            let offset = u32::from_le_bytes(read_array(&mut index)?);
            let len = u64::from_le_bytes(read_array(&mut index)?);
            let inside = u64::from(offset).saturating_add(stored_len(len)) <= data_len;
            if inside && objects.find(&hash, len).is_none() {
                objects.insert(Object::new(hash, len, Place::new(number, offset)));
            }
        }
    }
    Ok(Pack { count, size })
}

pub fn read_array<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

/// A pack being written. Dropping it leaves nothing behind.
pub struct PackWriter<'a> {
    store: &'a Store,
    min_free: u64,
    number: u32,
    file: NamedTempFile,
    flushed: u64,
    buffer: Vec<u8>,
    index: Vec<u8>,
}

/// A pack that is synced but not yet in place.
pub struct Sealed {
    pub number: u32,
    pub pack: Pack,
    pub path: TempPath,
}

impl<'a> PackWriter<'a> {
    pub fn new(store: &'a Store, min_free: u64) -> Result<Self> {
        let (number, file) = (store.next_pack.fetch_add(1, Ordering::Relaxed), store.temporary_file()?);
        Ok(Self { store, min_free, number, file, flushed: 0, buffer: Vec::new(), index: Vec::new() })
    }

    pub fn len(&self) -> u64 {
        self.flushed + self.buffer.len() as u64
    }

    /// Its index is in memory until it is sealed, so that is bounded too.
    pub fn is_full(&self) -> bool {
        self.len() >= FULL || self.index.len() >= LONGEST_INDEX
    }

    pub fn add(&mut self, hash: &Hash, bytes: &[u8]) -> Result<Place> {
        let place = self.enter(hash, self.len(), bytes.len() as u64);
        self.write(bytes)?;
        self.write_checksums(hash, bytes.chunks(BLOCK).map(crc32fast::hash))?;
        Ok(place)
    }

    /// Records in the index an object that the caller writes.
    pub fn enter(&mut self, hash: &Hash, offset: u64, len: u64) -> Place {
        self.index.extend(hash.as_bytes());
        self.index.extend((offset as u32).to_le_bytes());
        self.index.extend(len.to_le_bytes());
        Place::new(self.number, offset as u32)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER { self.flush() } else { Ok(()) }
    }

    fn write_checksums(&mut self, hash: &Hash, crcs: impl Iterator<Item = u32>) -> Result<()> {
        crcs.zip(0..).try_for_each(|(crc, block)| self.write(&checksum(crc, hash, block)))
    }

    fn flush(&mut self) -> Result<()> {
        let len = self.buffer.len() as u64;
        self.store.check_space(len, self.min_free)?;
        self.file.as_file().write_all(&self.buffer).cannot("write to the store", &self.store.directory)?;
        crate::system::start_writeback(self.file.as_file(), self.flushed, len);
        self.flushed += len;
        self.buffer.clear();
        Ok(())
    }

    pub fn seal(mut self) -> Result<Sealed> {
        let count = (self.index.len() as u64 / ENTRY) as u32;
        self.flush()?;
        self.buffer = std::mem::take(&mut self.index);
        self.flush()?;
        failpoint::reached("pack-written");
        self.file.as_file().sync_all().cannot("write to the store", &self.store.directory)?;
        failpoint::reached("pack-synced");
        Ok(Sealed { number: self.number, pack: Pack { count, size: self.flushed }, path: self.file.into_temp_path() })
    }
}

/// A pack of one object that is too large to hold in memory.
pub struct LargePack<'a> {
    writer: PackWriter<'a>,
    hasher: blake3::Hasher,
    crcs: Vec<u32>,
}

impl<'a> LargePack<'a> {
    /// The size of every piece but the last.
    pub const PIECE: usize = 16 * BLOCK;

    pub(super) fn new(writer: PackWriter<'a>) -> Self {
        Self { writer, hasher: blake3::Hasher::new(), crcs: Vec::new() }
    }

    /// Shares the blocks of `source` instead of copying them. False if the file system cannot.
    pub fn reflink(&mut self, source: &File) -> Result<bool> {
        if rustix::fs::ioctl_ficlone(self.writer.file.as_file(), source).is_err() {
            return Ok(false);
        }
        let mut piece = Vec::new();
        loop {
            piece.clear();
            let mut clone = self.writer.file.as_file().take(Self::PIECE as u64);
            if clone.read_to_end(&mut piece).cannot("read", self.writer.file.path())? == 0 {
                return Ok(true);
            }
            self.digest(&piece);
            self.writer.flushed += piece.len() as u64;
        }
    }

    pub fn write(&mut self, piece: &[u8]) -> Result<()> {
        self.digest(piece);
        self.writer.write(piece)
    }

    fn digest(&mut self, piece: &[u8]) {
        self.hasher.update(piece);
        self.crcs.extend(piece.chunks(BLOCK).map(crc32fast::hash));
    }

    pub fn hash_and_len(&self) -> (Hash, u64) {
        (self.hasher.finalize(), self.hasher.count())
    }

    pub(super) fn seal(mut self) -> Result<(Place, Sealed)> {
        let (hash, len) = self.hash_and_len();
        let place = self.writer.enter(&hash, 0, len);
        self.writer.write_checksums(&hash, self.crcs.into_iter())?;
        Ok((place, self.writer.seal()?))
    }
}
