//! Packs: the files that hold frames, from being written to being removed.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use collectionfs_common::error::{IoContext, Result};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};

use super::failpoint;
use super::folder::{Folder, PACKS, TMP};
use super::frame::{FrameHeader, PackMark};
use super::trailer::Trailer;

/// A pack is closed at this size. It bounds the room that compaction needs.
pub const FULL_PACK: u64 = 32 << 20;
/// Writeback is started after each so many bytes, so that the final sync has little left to wait for.
const WRITEBACK: u64 = 1 << 20;

/// A random number, so that no name is ever used for two packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PackName([u8; 16]);

impl PackName {
    pub fn random() -> io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom(&mut bytes, GetRandomFlags::empty())?;
        Ok(Self(bytes))
    }

    pub fn parse(file_name: &str) -> Option<Self> {
        let name = Self(u128::from_str_radix(file_name.strip_suffix(".pack")?, 16).ok()?.to_be_bytes());
        (name.file_name() == file_name).then_some(name)
    }

    pub fn file_name(self) -> String {
        format!("{:032x}.pack", u128::from_be_bytes(self.0))
    }

    pub fn mark(self) -> PackMark {
        self.0.as_chunks().0[0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackStage {
    /// In `tmp/`. The pack is removed unless its batch commits, so no other batch may rely on it.
    Uncommitted,
    /// In `tmp/`, and complete. The pack is synced when a root is next written.
    Unsynced,
    /// In `packs/`.
    Synced,
    Removed,
}

pub struct Pack {
    pub name: PackName,
    pub size: AtomicU64,
    /// The pack began as a reflink of a source, so rewriting it would take more disk.
    pub shares_blocks: bool,
    /// Part of the pack cannot be read, so it may hold more than the index knows.
    pub flawed: AtomicBool,
    stage: Mutex<PackStage>,
    reliance: Mutex<Reliance>,
    /// The file of a store in memory, which has no name to be opened by.
    memory_file: Option<Arc<File>>,
}

/// Which batches rely on a pack. A batch relies on objects that it finds there before any holder needs them, so marking
/// cannot see that need.
#[derive(Default)]
struct Reliance {
    batches: u32,
    /// The [`next_tick`] at which the last batch ended.
    ended: u64,
    /// Garbage collection has chosen the pack, so no batch may rely on it.
    doomed: bool,
}

/// A logical clock: the number is larger at each call.
pub fn next_tick() -> u64 {
    static CLOCK: AtomicU64 = AtomicU64::new(1);
    CLOCK.fetch_add(1, Ordering::SeqCst)
}

/// Keeps a pack from garbage collection.
pub struct Claim(pub Arc<Pack>);

impl Drop for Claim {
    fn drop(&mut self) {
        let mut reliance = self.0.reliance.lock();
        (reliance.batches, reliance.ended) = (reliance.batches - 1, next_tick());
    }
}

impl Pack {
    pub fn new(name: PackName, stage: PackStage, size: u64, shares_blocks: bool) -> Self {
        let (flawed, reliance, memory_file) = Default::default();
        Self { name, size: size.into(), shares_blocks, flawed, stage: stage.into(), reliance, memory_file }
    }

    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    pub fn is_flawed(&self) -> bool {
        self.flawed.load(Ordering::Relaxed)
    }

    pub fn stage(&self) -> PackStage {
        *self.stage.lock()
    }

    pub fn commit(&self) {
        *self.stage.lock() = PackStage::Unsynced;
    }

    /// Keeps the pack from garbage collection. `None` if that has chosen it already.
    pub fn claim(self: &Arc<Self>) -> Option<Claim> {
        let mut reliance = self.reliance.lock();
        (!reliance.doomed).then(|| {
            reliance.batches += 1;
            Claim(self.clone())
        })
    }

    /// Reserves the pack for garbage collection. False if a batch has relied on it since the collection `began`.
    pub fn doom(&self, began: u64) -> bool {
        let mut reliance = self.reliance.lock();
        reliance.doomed = reliance.batches == 0 && reliance.ended < began;
        reliance.doomed
    }

    /// Undoes [`Pack::doom`].
    pub fn spare(&self) {
        self.reliance.lock().doomed = false;
    }

    pub fn open(&self, folder: &Folder) -> io::Result<Arc<File>> {
        let stage = self.stage.lock();
        let named = || File::open(folder.file(subdirectory_for(*stage), &self.name.file_name())).map(Arc::new);
        self.memory_file.clone().map_or_else(named, Ok)
    }

    /// Moves a synced pack to `packs/`. The caller syncs that directory.
    pub fn move_to_packs(&self, folder: &Folder) -> Result<()> {
        let (mut stage, name) = (self.stage.lock(), self.name.file_name());
        fs::rename(folder.file(TMP, &name), folder.file(PACKS, &name)).cannot("write", &folder.shown(PACKS, &name))?;
        *stage = PackStage::Synced;
        Ok(())
    }

    pub fn remove(&self, folder: &Folder) -> Result<()> {
        let stage = std::mem::replace(&mut *self.stage.lock(), PackStage::Removed);
        if self.memory_file.is_none() {
            folder.remove(subdirectory_for(stage), &self.name.file_name())?;
        }
        Ok(())
    }
}

fn subdirectory_for(stage: PackStage) -> &'static str {
    if stage == PackStage::Synced { PACKS } else { TMP }
}

pub struct PackWriter {
    pub pack: Arc<Pack>,
    file: Arc<File>,
    trailer: Trailer,
    written_back: u64,
}

impl PackWriter {
    pub fn new(folder: &Folder) -> Result<Self> {
        let name = PackName::random().cannot("name a pack of", &folder.path)?;
        let file = Arc::new(match folder.is_in_memory() {
            true => memfd_create("pack", MemfdFlags::CLOEXEC).cannot("make a pack", &folder.path)?.into(),
            false => folder.create(&name.file_name())?,
        });
        let memory_file = folder.is_in_memory().then(|| file.clone());
        let pack = Arc::new(Pack { memory_file, ..Pack::new(name, PackStage::Uncommitted, 0, false) });
        Ok(Self { pack, file, trailer: Trailer::default(), written_back: 0 })
    }

    /// A writer that appends to the `size` bytes that a file in `tmp/` has already.
    pub fn after(name: PackName, file: File, size: u64) -> Self {
        let (pack, mut trailer) = (Arc::new(Pack::new(name, PackStage::Uncommitted, size, true)), Trailer::default());
        trailer.shares_blocks = true;
        Self { pack, file: Arc::new(file), trailer, written_back: size }
    }

    /// Appends a header, after its payload unless that is in the pack already. Returns the header's offset.
    pub fn append(&mut self, header: &mut FrameHeader, payload: Option<Vec<u8>>) -> io::Result<u64> {
        if payload.is_some() {
            header.payload_offset = self.pack.size();
        }
        let mut bytes = payload.unwrap_or_default();
        let header_offset = self.pack.size() + bytes.len() as u64;
        header.encode(&self.pack.name.mark(), &mut bytes);
        self.write(&bytes)?;
        self.trailer.add(header_offset, header);
        Ok(header_offset)
    }

    pub fn finish(mut self) -> io::Result<()> {
        let trailer = std::mem::take(&mut self.trailer).encode(&self.pack.name.mark());
        self.write(&trailer)?;
        failpoint::reached("pack-written");
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.pack.size())?;
        let size = self.pack.size.fetch_add(bytes.len() as u64, Ordering::Relaxed) + bytes.len() as u64;
        if size - self.written_back >= WRITEBACK {
            collectionfs_common::system::start_writeback(&self.file, self.written_back, size - self.written_back);
            self.written_back = size;
        }
        Ok(())
    }
}
