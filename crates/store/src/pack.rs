//! Packs: the files that hold frames, from being written to being removed.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use collectionfs_common::error::{IoContext, Result};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::failpoint;
use super::folder::{Folder, PACKS, TMP};
use super::frame::FrameHeader;
use super::pack_name::PackName;
use super::trailer::Trailer;

/// A pack is closed at this size. It bounds the room that compaction needs.
pub const FULL_PACK: u64 = 32 << 20;
/// A pack is closed at this many objects too. It bounds the trailer that a job must read to find one of them.
const MAX_OBJECTS: u64 = 1 << 16;
/// Writeback is started after each so many bytes, so that the final sync has little left to wait for.
const WRITEBACK: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PackStage {
    /// In `tmp/`. The pack is removed unless its batch commits, so no other batch may rely on it.
    Uncommitted,
    /// In `tmp/`, and complete. The pack is synced when a root is next written.
    Unsynced,
    /// In `packs/`, where every process finds it.
    Synced,
    Removed,
}

pub struct Pack {
    pub name: PackName,
    pub size: AtomicU64,
    pub objects: AtomicU64,
    /// The pack began as a reflink of a source, so rewriting it would take more disk.
    pub shares_blocks: bool,
    /// Part of the pack cannot be read, so it may hold more than the index knows.
    pub flawed: AtomicBool,
    stage: Mutex<PackStage>,
    /// The file of a store in memory, which has no name to be opened by.
    memory_file: Option<Arc<File>>,
}

impl Pack {
    pub fn new(name: PackName, stage: PackStage, size: u64, shares_blocks: bool) -> Self {
        let (flawed, objects, memory_file) = Default::default();
        Self { name, size: size.into(), objects, shares_blocks, flawed, stage: stage.into(), memory_file }
    }

    pub fn objects(&self) -> u64 {
        self.objects.load(Ordering::Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.size() >= FULL_PACK || self.objects() >= MAX_OBJECTS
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

    pub fn set_removed(&self) {
        *self.stage.lock() = PackStage::Removed;
    }

    pub fn open(&self, folder: &Folder) -> io::Result<Arc<File>> {
        let stage = self.stage.lock();
        let (part, name) = self.place(folder, *stage);
        let named = || File::open(folder.file(part, &name)).map(Arc::new);
        self.memory_file.clone().map_or_else(named, Ok)
    }

    /// Moves a synced pack to `packs/`. The caller syncs that directory.
    pub fn move_to_packs(&self, folder: &Folder) -> Result<()> {
        let (mut stage, name) = (self.stage.lock(), self.name.file_name());
        fs::rename(folder.own_file(&name), folder.file(PACKS, &name)).cannot("write", &folder.shown(PACKS, &name))?;
        *stage = PackStage::Synced;
        Ok(())
    }

    pub fn remove(&self, folder: &Folder) -> Result<()> {
        let stage = std::mem::replace(&mut *self.stage.lock(), PackStage::Removed);
        if self.memory_file.is_none() {
            let (part, name) = self.place(folder, stage);
            folder.remove(part, &name)?;
        }
        Ok(())
    }

    /// The subdirectory and the name of its file.
    fn place(&self, folder: &Folder, stage: PackStage) -> (&'static str, String) {
        let name = self.name.file_name();
        if stage == PackStage::Synced { (PACKS, name) } else { (TMP, folder.own_name(&name)) }
    }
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
