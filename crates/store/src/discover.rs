//! Finding the packs that other processes add and remove, and reading no more of their trailers than a job needs.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use collectionfs_common::error::{IoContext, Result, cause, may_pass};
use collectionfs_common::text::show_path;

use super::folder::{Folder, PACKS};
use super::index::Frame;
use super::object::Prefix;
use super::open::Store;
use super::pack::{Pack, PackStage};
use super::pack_name::PackName;
use super::saved_index::{INDEX_FILE, SavedIndex};
use super::trailer::Trailer;
use super::unloaded::Unloaded;

/// The trailers of up to this many objects are read in a millisecond or so, and need no saved index.
const FEW_OBJECTS: u64 = 16_384;
/// One search of the saved index takes about as long as loading this many objects from trailers.
const OBJECTS_PER_SEARCH: u64 = 256;
/// After this many new packs, garbage is collected even by a job that is much smaller than the store.
const MAX_PACKS_SINCE_GC: u64 = 256;

impl Store {
    /// Learns which packs the store has now.
    pub fn find_packs(&self) -> Result<()> {
        if self.folder.is_in_memory() {
            return Ok(());
        }
        let mut unloaded = self.unloaded.lock();
        // The known packs are taken before the listing. Otherwise one that is synced in between would seem to be gone.
        let mut gone = self.index.packs();
        gone.retain(|pack| pack.stage() == PackStage::Synced);
        let mut names: HashSet<_> = self.folder.names(PACKS)?.iter().filter_map(|name| PackName::parse(name)).collect();
        gone.retain(|pack| !names.contains(&pack.name));
        names.retain(|name| !self.index.has_pack(*name));

        if !names.iter().all(|name| unloaded.packs.contains_key(name)) {
            unloaded.saved = SavedIndex::open(&self.folder);
            let covered = unloaded.saved.iter().flat_map(|saved| &saved.header.packs);
            unloaded.packs = covered.map(|&(name, size, objects)| (name, (size, objects))).collect();
            self.index.changes.fetch_add(1, Ordering::SeqCst);
        }
        unloaded.packs.retain(|name, _| names.contains(name));
        self.has_unloaded_packs.fetch_or(!unloaded.packs.is_empty(), Ordering::SeqCst);
        names.retain(|name| !unloaded.packs.contains_key(name));
        self.load_packs(&mut unloaded, names.into_iter().collect())?;
        self.forget_packs(&gone);
        Ok(())
    }

    /// Learns which packs the store has now, and reads all their trailers.
    pub(super) fn load_all_packs(&self) -> Result<()> {
        self.find_packs()?;
        let mut unloaded = self.unloaded.lock();
        let names = unloaded.packs.keys().copied().collect();
        self.load_packs(&mut unloaded, names)
    }

    /// The frames that have an object with this prefix: sound ones first. Packs that are newer than the last
    /// [`Store::find_packs`] are not searched.
    pub(super) fn frames_with(&self, prefix: Prefix) -> Vec<Arc<Frame>> {
        if self.has_unloaded_packs.load(Ordering::SeqCst) && !self.index.contains(prefix) {
            // A caller that must have the object loads all packs next, and meets any error there.
            let _ = self.load_packs_with(prefix);
        }
        self.index.frames_with(prefix)
    }

    fn load_packs_with(&self, prefix: Prefix) -> Result<()> {
        let mut unloaded = self.unloaded.lock();
        unloaded.searches += 1;
        let is_worth_searching = unloaded.searches * OBJECTS_PER_SEARCH < unloaded.objects();
        let found = unloaded.saved.as_ref().filter(|_| is_worth_searching).and_then(|it| it.packs_with(prefix).ok());
        let mut names = found.unwrap_or_else(|| unloaded.packs.keys().copied().collect());
        names.retain(|name| unloaded.packs.contains_key(name));
        self.load_packs(&mut unloaded, names)
    }

    fn load_packs(&self, unloaded: &mut Unloaded, mut names: Vec<PackName>) -> Result<()> {
        names.sort();
        names.dedup();
        let packs = names.iter().filter_map(|name| load_pack(&self.folder, *name).transpose());
        self.index.load_packs(packs.collect::<Result<_>>()?);
        names.iter().for_each(|name| _ = unloaded.packs.remove(name));
        self.has_unloaded_packs.store(!unloaded.packs.is_empty(), Ordering::SeqCst);
        Ok(())
    }

    /// Whether a process that works with this many members should collect garbage unasked. That takes a pass over
    /// the whole store, which a much smaller job does only now and then.
    pub fn is_worth_collecting(&self, own_members: u64) -> bool {
        let loaded: u64 = self.index.packs().iter().map(|pack| pack.objects()).sum();
        loaded + self.unloaded.lock().objects() <= FEW_OBJECTS + 8 * own_members
            || self.saved_index_lag().0 >= MAX_PACKS_SINCE_GC
    }

    /// How many packs were written since garbage was last collected, and how many objects the saved index lacks.
    fn saved_index_lag(&self) -> (u64, u64) {
        let header = SavedIndex::open(&self.folder).map(|saved| saved.header);
        let covered: HashSet<PackName> = header.iter().flat_map(|it| &it.packs).map(|(name, ..)| *name).collect();
        let mut new = self.index.packs();
        new.retain(|pack| pack.stage() == PackStage::Synced && !covered.contains(&pack.name));
        (header.map_or(0, |it| it.packs_since_gc) + new.len() as u64, new.iter().map(|pack| pack.objects()).sum())
    }

    /// Writes the saved index again, if it lacks so much that other processes would be slow to start.
    pub fn update_saved_index(&self) -> Result<()> {
        match self.saved_index_lag() {
            (packs_since_gc, objects) if objects > FEW_OBJECTS => self.save_index(packs_since_gc),
            _ => Ok(()),
        }
    }

    pub(super) fn save_index(&self, packs_since_gc: u64) -> Result<()> {
        self.load_all_packs()?;
        match self.index.packs().iter().map(|pack| pack.objects()).sum::<u64>() > FEW_OBJECTS {
            true => SavedIndex::write(&self.folder, &self.index, packs_since_gc),
            false => self.folder.remove("", INDEX_FILE).map(drop),
        }
    }
}

/// Reads a pack's trailer. Damage must not keep the store from opening, so a damaged pack gives the frames that can
/// still be found in it. `None` if the pack has just been removed.
fn load_pack(folder: &Folder, name: PackName) -> Result<Option<(Arc<Pack>, Trailer)>> {
    let (shown, mut size, mut damage) = (folder.shown(PACKS, &name.file_name()), 0, None);
    let read = File::open(folder.file(PACKS, &name.file_name())).and_then(|file| {
        size = file.metadata()?.len();
        Trailer::read(&file, &name.mark(), size).or_else(|error| {
            damage = Some(cause(&error));
            if may_pass(&error) { Err(error) } else { Trailer::recover(&file, &name.mark(), size) }
        })
    });
    let trailer = match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) if !may_pass(&error) => {
            damage = Some(cause(&error));
            Trailer::default()
        }
        read => read.cannot("read", &shown)?,
    };
    let pack = Pack::new(name, PackStage::Synced, size, trailer.shares_blocks);
    if let Some(damage) = damage {
        pack.flawed.store(true, Ordering::Relaxed);
        let found = collectionfs_common::text::count(trailer.frames().count() as u64, "frame");
        log::warn!(
            "{} is damaged: {damage}; {found} found in it; `collectionfs verify` tells what is lost",
            show_path(&shown)
        );
    }
    Ok(Some((Arc::new(pack), trailer)))
}
