//! The store itself: opening it, and making its packs durable.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use blake3::Hash;
use collectionfs_common::error::{IoContext, Result, cause, may_pass};
use collectionfs_common::text::show_path;
use parking_lot::Mutex;

use super::cache::{Cache, cache_of_size};
use super::failpoint;
use super::folder::{Folder, PACKS};
use super::frame::FrameHeader;
use super::hold::{Hold, Holder, Holders, Need};
use super::index::Index;
use super::object::Object;
use super::pack::{Pack, PackName, PackStage};
use super::page::{Page, SupplierTag};
use super::supplier::Supplier;
use super::trailer::Trailer;

const MAX_OPEN_PACKS: usize = 128;

/// Objects by hash, in a directory, in memory, or from a supplier. Its methods are spread over this module's files.
pub struct Store {
    pub(super) folder: Folder,
    pub(super) index: Index,
    pub(super) holders: Holders,
    /// If there is a supplier, all reads go to it.
    pub(super) supplier: Option<(Arc<dyn Supplier>, SupplierTag)>,
    /// Headers and decoded payloads, by the number of their frame.
    pub(super) headers: Cache<u32, FrameHeader>,
    pub(super) payloads: Cache<u32, Vec<u8>>,
    pub(super) pages: Cache<Hash, Page>,
    open_packs: Mutex<HashMap<PackName, Arc<File>>>,
    /// Some frame has failed a read. Until then, every object in the index is taken to be sound.
    pub(super) has_seen_damage: AtomicBool,
    /// The last marking found all that the pins need.
    pub(super) pins_were_whole: AtomicBool,
    /// Held through a garbage collection.
    pub(super) collecting: Mutex<()>,
    /// Held while packs are synced or removed. The value says whether `packs/` itself needs a sync.
    settling: Mutex<bool>,
    /// Held while a root is read, replaced or removed, so that garbage collection sees each in one state.
    pub(super) roots: Mutex<()>,
}

impl Store {
    /// Opens the store at `directory`, making it if there is none. Files of format 1 are passed over.
    pub fn open(directory: &Path) -> Result<Arc<Self>> {
        Self::load(Folder::open(directory)?)
    }

    pub(super) fn load(folder: Folder) -> Result<Arc<Self>> {
        let names = folder.names(PACKS)?.into_iter().filter_map(|name| PackName::parse(&name));
        let packs: Vec<_> = names.map(|name| load_pack(&folder, name)).collect::<Result<_>>()?;
        let mut index = Index::new();
        index.reserve(packs.iter().flat_map(|(_, trailer)| trailer.frames()).map(|frame| frame.prefixes().len()).sum());
        for (pack, trailer) in packs {
            index.add_pack(&pack);
            trailer.frames().for_each(|frame| index.load_frame(&pack, &frame));
        }
        index.finish_loading();
        Ok(Self::new(folder, index, None))
    }

    /// A store that has no directory and so no roots, for work that keeps nothing.
    pub fn in_memory() -> Arc<Self> {
        Self::new(Folder::in_memory(), Index::new(), None)
    }

    /// A store that has only what a supplier gives it.
    pub fn supplied_by(supplier: Arc<dyn Supplier>, tag: SupplierTag) -> Arc<Self> {
        Self::new(Folder::in_memory(), Index::new(), Some((supplier, tag)))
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
    pub fn hold_page(&self, page: Object) -> Hold {
        self.holders.hold(Need::Table(page))
    }

    /// The objects and pages that holders name, without what is below them.
    pub fn held_objects(&self) -> Vec<Hash> {
        let mut held = Vec::new();
        let mut add = |(Need::Object(object) | Need::Table(object) | Need::Slots(object, _))| held.push(object.hash);
        self.holders.living().iter().for_each(|holder| holder.needs(&mut add));
        held
    }

    /// Makes each page be loaded again when it is next needed.
    pub fn forget_pages(&self) {
        self.pages.clear();
    }

    /// Whether `bytes` more can be written, and leave `min_free` on the disk.
    pub fn has_room(&self, bytes: u64, min_free: u64) -> bool {
        self.folder.check_space(bytes, min_free).is_ok()
    }

    pub(super) fn new(folder: Folder, index: Index, supplier: Option<(Arc<dyn Supplier>, SupplierTag)>) -> Arc<Self> {
        Arc::new(Self {
            folder,
            index,
            holders: Holders::default(),
            supplier,
            headers: cache_of_size(2 << 20),
            payloads: cache_of_size(8 << 20),
            pages: cache_of_size(12 << 20),
            open_packs: Mutex::default(),
            has_seen_damage: AtomicBool::new(false),
            pins_were_whole: AtomicBool::new(false),
            collecting: Mutex::default(),
            settling: Mutex::default(),
            roots: Mutex::default(),
        })
    }

    /// Whether a process has the store at `directory` open.
    pub fn is_in_use(directory: &Path) -> bool {
        Folder::is_in_use(directory)
    }

    /// The store's canonical path when it was opened. This is for messages: reach files through [`Store::anchor`].
    pub fn directory(&self) -> &Path {
        &self.folder.path
    }

    /// A path to the directory that was locked, even if that has been moved, deleted or replaced.
    pub fn anchor(&self) -> &Path {
        &self.folder.anchor
    }

    /// The bytes in its packs.
    pub fn size(&self) -> u64 {
        self.index.packs().iter().map(|pack| pack.size()).sum()
    }

    pub fn has_seen_damage(&self) -> bool {
        self.has_seen_damage.load(Ordering::Relaxed)
    }

    /// Keeps an object in the store. Something else must hold it at the time of the call.
    pub fn hold(&self, object: Object) -> Hold {
        self.holders.hold(Need::Object(object))
    }

    /// Keeps what a holder needs in the store, for as long as the holder lives.
    pub fn register(&self, holder: Weak<dyn Holder>) {
        self.holders.register(holder);
    }

    /// Makes durable all that batches have committed.
    pub fn sync(&self) -> Result<()> {
        let mut names_are_unsynced = self.settling.lock();
        for pack in self.index.packs().iter().filter(|pack| pack.stage() == PackStage::Unsynced) {
            let file = self.open_pack(pack).cannot("write to the store", self.directory())?;
            // The kernel reports a failed write once, so a later sync would seem to succeed.
            file.sync_all()
                .inspect_err(|_| self.mark_pack_damaged(pack))
                .cannot("write to the store", self.directory())?;
            failpoint::reached("pack-synced");
            *names_are_unsynced = true;
            pack.move_to_packs(&self.folder)?;
            failpoint::reached("pack-named");
        }
        if *names_are_unsynced {
            self.folder.sync(PACKS)?;
            *names_are_unsynced = false;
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

    /// Closes the packs' files, so that the next read sees one that was restored or removed.
    pub(super) fn close_packs(&self) {
        self.open_packs.lock().clear();
    }

    pub(super) fn remove_packs(&self, packs: &[Arc<Pack>]) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        let _not_while_syncing = self.settling.lock();
        self.index.remove_packs(packs);
        packs.iter().try_for_each(|pack| {
            let removed = pack.remove(&self.folder);
            self.open_packs.lock().remove(&pack.name);
            failpoint::reached("pack-removed");
            removed
        })
    }
}

/// Reads a pack's trailer. Damage must not keep the store from opening, so a damaged pack gives the frames that can
/// still be found in it.
fn load_pack(folder: &Folder, name: PackName) -> Result<(Arc<Pack>, Trailer)> {
    let (shown, mut size, mut flaw) = (folder.shown(PACKS, &name.file_name()), 0, None);
    let read = File::open(folder.file(PACKS, &name.file_name())).and_then(|file| {
        size = file.metadata()?.len();
        Trailer::read(&file, &name.mark(), size).or_else(|error| {
            flaw = Some(cause(&error));
            if may_pass(&error) { Err(error) } else { Trailer::recover(&file, &name.mark(), size) }
        })
    });
    let trailer = match read {
        // The store is only visited, and its own daemon has just removed the pack.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Trailer::default(),
        Err(error) if !may_pass(&error) => {
            flaw = Some(cause(&error));
            Trailer::default()
        }
        read => read.cannot("read", &shown)?,
    };
    let pack = Pack::new(name, PackStage::Synced, size, trailer.shares_blocks);
    if let Some(flaw) = flaw {
        pack.flawed.store(true, Ordering::Relaxed);
        let found = collectionfs_common::text::count(trailer.frames().count() as u64, "frame");
        log::warn!(
            "{} is damaged: {flaw}; {found} found in it; `collectionfs verify` tells what is lost",
            show_path(&shown)
        );
    }
    Ok((Arc::new(pack), trailer))
}
