//! The store itself: opening it, and making its packs durable.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use blake3::Hash;
use collectionfs_common::error::{IoContext, Result};
use parking_lot::Mutex;

use super::cache::{Cache, cache_of_size};
use super::failpoint;
use super::folder::{Folder, PACKS};
use super::frame::FrameHeader;
use super::guard::{Guard, Guarding, Guards, Need};
use super::index::Index;
use super::object::Object;
use super::pack::{Pack, PackStage};
use super::pack_name::PackName;
use super::page::{Page, SupplierTag};
use super::session::Session;
use super::supplier::Supplier;
use super::unloaded::Unloaded;

const MAX_OPEN_PACKS: usize = 128;

/// Objects by hash, in a directory, in memory, or from a supplier. Its methods are spread over this crate's files.
pub struct Store {
    pub(super) folder: Folder,
    /// `None` for a store in memory, and for one that is only read.
    pub(super) session: Option<Session>,
    pub(super) index: Index,
    /// Held while packs are found, loaded or removed.
    pub(super) unloaded: Mutex<Unloaded>,
    pub(super) has_unloaded_packs: AtomicBool,
    pub(super) guards: Guards,
    /// If there is a supplier, all reads go to it.
    pub(super) supplier: Option<(Arc<dyn Supplier>, SupplierTag)>,
    /// Headers and decoded payloads, by the number of their frame.
    pub(super) headers: Cache<u32, FrameHeader>,
    pub(super) payloads: Cache<u32, Vec<u8>>,
    pub(super) pages: Cache<Hash, Page>,
    open_packs: Mutex<HashMap<PackName, Arc<File>>>,
    /// Some frame has failed a read. Until then, every object in the index is taken to be sound.
    pub(super) has_seen_damage: AtomicBool,
    /// The last call of [`Store::pin_damage`] found none.
    pub(super) pins_were_whole: AtomicBool,
    /// Held through a garbage collection.
    pub(super) collecting: Mutex<()>,
    /// Held while packs are synced.
    syncing: Mutex<()>,
}

impl Store {
    /// Opens the store at `directory`, making it if there is none. Any number of processes may have it open. Files of
    /// format 1 are passed over.
    pub fn open(directory: &Path) -> Result<Arc<Self>> {
        loop {
            let folder = Folder::make(directory)?;
            let session = folder.prepare().and_then(|()| Session::begin(&folder));
            // Another process may have removed the store meanwhile, as a first mount does if it fails.
            if folder.is_in_place() {
                let store = Self::new(folder, Some(session?), None);
                return store.find_packs().map(|()| store);
            }
        }
    }

    /// Opens a store of any format, and writes nothing to it. Other processes do not see its guards, so one of them must
    /// keep whatever is read through it.
    pub fn open_read_only(directory: &Path) -> Result<Arc<Self>> {
        Ok(Self::new(Folder::open_read_only(directory)?, None, None))
    }

    /// A store that has no directory and so no roots, for work that keeps nothing.
    pub fn in_memory() -> Arc<Self> {
        Self::new(Folder::in_memory(), None, None)
    }

    /// A store that has only what a supplier gives it.
    pub fn supplied_by(supplier: Arc<dyn Supplier>, tag: SupplierTag) -> Arc<Self> {
        Self::new(Folder::in_memory(), None, Some((supplier, tag)))
    }

    pub fn supplier(&self) -> Option<&dyn Supplier> {
        self.supplier.as_ref().map(|(supplier, _)| &**supplier)
    }

    pub fn supplier_tag(&self) -> Option<SupplierTag> {
        self.supplier.as_ref().map(|(_, tag)| *tag)
    }

    pub fn is_supplied(&self) -> bool {
        self.supplier.is_some()
    }

    /// Keeps a page, and all that is below it.
    pub fn guard_page(&self, page: Object) -> Guard {
        self.guards.guard(Need::Table(page))
    }

    /// The objects and pages that guards name, without what is below them.
    pub fn guarded_objects(&self) -> Vec<Hash> {
        let hash = |(Need::Object(object) | Need::Table(object) | Need::Slots(object, _))| object.hash;
        self.guards.needs().into_iter().map(hash).collect()
    }

    /// Makes each page be loaded again when it is next needed.
    pub fn forget_pages(&self) {
        self.pages.clear();
    }

    /// Whether `bytes` more can be written, and leave `min_free` on the disk.
    pub fn has_room(&self, bytes: u64, min_free: u64) -> bool {
        self.folder.check_space(bytes, min_free).is_ok()
    }

    fn new(folder: Folder, session: Option<Session>, supplier: Option<(Arc<dyn Supplier>, SupplierTag)>) -> Arc<Self> {
        Arc::new(Self {
            folder,
            session,
            index: Index::new(),
            unloaded: Mutex::default(),
            has_unloaded_packs: AtomicBool::new(false),
            guards: Guards::default(),
            supplier,
            headers: cache_of_size(2 << 20),
            payloads: cache_of_size(8 << 20),
            pages: cache_of_size(12 << 20),
            open_packs: Mutex::default(),
            has_seen_damage: AtomicBool::new(false),
            pins_were_whole: AtomicBool::new(false),
            collecting: Mutex::default(),
            syncing: Mutex::default(),
        })
    }

    /// The store's canonical path when it was opened. This is for messages: reach files through [`Store::anchor`].
    pub fn directory(&self) -> &Path {
        &self.folder.path
    }

    /// A path to the directory that was opened, even if that has been moved, deleted or replaced.
    pub fn anchor(&self) -> &Path {
        &self.folder.anchor
    }

    /// The bytes in its packs, as of the last [`Store::find_packs`].
    pub fn size(&self) -> u64 {
        self.index.packs().iter().map(|pack| pack.size()).sum::<u64>() + self.unloaded.lock().size()
    }

    pub fn has_seen_damage(&self) -> bool {
        self.has_seen_damage.load(Ordering::Relaxed)
    }

    /// Keeps an object in the store. Another guard or a batch must have it at the time of the call.
    pub fn guard(&self, object: Object) -> Guard {
        self.guards.guard(Need::Object(object))
    }

    /// Keeps what `guard` needs in the store, for as long as it lives.
    pub fn register(&self, guard: Weak<dyn Guarding>) {
        self.guards.register(guard);
    }

    /// Makes durable all that batches have committed, and shows it to other processes.
    pub fn sync(&self) -> Result<()> {
        let (_one_at_a_time, mut has_moved) = (self.syncing.lock(), false);
        for pack in self.index.packs().iter().filter(|pack| pack.stage() == PackStage::Unsynced) {
            let file = self.open_pack(pack).cannot("write to the store", self.directory())?;
            // The kernel reports a failed write once, so a later sync would seem to succeed.
            file.sync_all()
                .inspect_err(|_| self.mark_pack_damaged(pack))
                .cannot("write to the store", self.directory())?;
            failpoint::reached("pack-synced");
            has_moved = true;
            pack.move_to_packs(&self.folder)?;
            failpoint::reached("pack-named");
        }
        if has_moved {
            self.folder.sync(PACKS)?;
            failpoint::reached("packs-placed");
        }
        Ok(())
    }

    fn mark_pack_damaged(&self, pack: &Pack) {
        self.has_seen_damage.store(true, Ordering::Relaxed);
        let frames = self.index.frames().into_iter().filter(|frame| frame.pack.name == pack.name);
        frames.for_each(|frame| frame.damaged.store(true, Ordering::Relaxed));
    }

    pub(super) fn open_pack(&self, pack: &Pack) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_packs.lock().get(&pack.name) {
            return Ok(file.clone());
        }
        let file = pack.open(&self.folder)?;
        let mut open = self.open_packs.lock();
        if open.len() >= MAX_OPEN_PACKS {
            open.clear();
        }
        // A removed pack that stayed open would keep its disk.
        if pack.stage() != PackStage::Removed {
            open.insert(pack.name, file.clone());
        }
        Ok(file)
    }

    /// Closes the packs' files, so that one that another process has removed gives up its disk, and the next read
    /// sees one that was restored.
    pub fn close_packs(&self) {
        let _closed_after_unlocking = std::mem::take(&mut *self.open_packs.lock());
    }

    pub(super) fn remove_packs(&self, packs: &[Arc<Pack>]) -> Result<()> {
        let _not_while_finding = (!packs.is_empty()).then(|| self.unloaded.lock());
        let removed = packs
            .iter()
            .try_for_each(|pack| pack.remove(&self.folder).inspect(|()| failpoint::reached("pack-removed")));
        self.forget_packs(packs);
        removed
    }

    /// Drops packs from the index and closes them.
    pub(super) fn forget_packs(&self, packs: &[Arc<Pack>]) {
        if !packs.is_empty() {
            packs.iter().for_each(|pack| pack.set_removed());
            self.index.remove_packs(packs);
            packs.iter().for_each(|pack| _ = self.open_packs.lock().remove(&pack.name));
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let Some(session) = &self.session else { return };
        // No root can name the objects of a pack that was never synced, so such a pack is garbage.
        let unsynced = self.index.packs().into_iter().filter(|pack| pack.stage() == PackStage::Unsynced);
        unsynced.for_each(|pack| _ = pack.remove(&self.folder));
        session.end(&self.folder);
    }
}
