//! The parts of remote packs that have been fetched, called extents, and the roots of the ids that were opened.
//!
//! They are kept in the store's `cache/`. What the disk has no room for stays in memory for a while.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use collectionfs_common::error::Result;
use collectionfs_common::limits::Limits;
use collectionfs_store::{PackName, Store, is_disk_full};
use parking_lot::Mutex;

use super::cache_directory::CacheDirectory;
use super::format::FramePlace;

const MAX_IN_MEMORY: u64 = 32 << 20;
const MAX_EXTENTS_IN_MEMORY: usize = 2048;
const MAX_LISTED_PACKS: usize = 4096;
const DIRECTORY: &str = "cache";

#[derive(Clone)]
struct Extent {
    pack: PackName,
    range: Range<u64>,
    /// The bytes, if they are not on disk.
    in_memory: Option<Arc<Vec<u8>>>,
}

/// Keeps fetched extents, and drops the least recently used. The default one keeps them only in memory.
#[derive(Default)]
pub struct ExtentCache {
    /// The store whose directory has the cache. With `None`, nothing outlasts the process.
    store: Option<Arc<Store>>,
    /// The extents on disk, as they were when each pack was last listed. Other processes add and delete some.
    listed: Mutex<HashMap<PackName, Vec<Range<u64>>>>,
    /// The most recently used comes first.
    in_memory: Mutex<VecDeque<Extent>>,
    /// Whether the last extent could not be written to the disk.
    is_disk_full: AtomicBool,
    /// How many calls of [`ExtentCache::retry_if_disk_full`] need the disk.
    pauses: AtomicU32,
}

impl ExtentCache {
    pub fn in_store(store: &Arc<Store>) -> Self {
        Self { store: Some(store.clone()), ..Self::default() }
    }

    /// The bytes that the cache has on disk.
    pub fn size(&self) -> u64 {
        self.directory().map_or(0, |directory| directory.size())
    }

    /// Deletes all that is on disk, and returns the bytes freed.
    pub fn clear(&self) -> u64 {
        self.directory().map_or(0, |directory| directory.trim(0))
    }

    /// Does `work`, which writes to the store. If the disk is too full for it, the cache is emptied, and stays off the
    /// disk while `work` is done again.
    pub fn retry_if_disk_full<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        match work() {
            Err(error) if is_disk_full(&error) => {
                self.pauses.fetch_add(1, Ordering::Relaxed);
                let result = if self.clear() > 0 { work() } else { Err(error) };
                self.pauses.fetch_sub(1, Ordering::Relaxed);
                result
            }
            result => result,
        }
    }

    fn directory(&self) -> Option<CacheDirectory> {
        self.store.as_ref().map(|store| CacheDirectory(store.anchor().join(DIRECTORY)))
    }

    /// How many bytes can be added before the cache begins to drop some.
    pub(super) fn capacity(&self, limits: &Limits) -> u64 {
        let has_disk = self.store.is_some() && !self.is_disk_full.load(Ordering::Relaxed);
        MAX_IN_MEMORY.max(if has_disk { limits.cache_size } else { 0 })
    }

    /// The extents of a pack. With `relist`, these include what other processes have added.
    fn extents(&self, pack: PackName, relist: bool) -> Vec<Extent> {
        if let Some(directory) = self.directory().filter(|_| relist) {
            let (found, mut listed) = (directory.extents(pack), self.listed.lock());
            if listed.len() >= MAX_LISTED_PACKS {
                listed.clear();
            }
            listed.insert(pack, found);
        }
        let on_disk = self.listed.lock().get(&pack).cloned().unwrap_or_default();
        let mut extents = Vec::from_iter(on_disk.into_iter().map(|range| Extent { pack, range, in_memory: None }));
        extents.extend(self.in_memory.lock().iter().filter(|extent| extent.pack == pack).cloned());
        extents
    }

    pub(super) fn ranges(&self, pack: PackName) -> Vec<Range<u64>> {
        self.extents(pack, true).into_iter().map(|extent| extent.range).collect()
    }

    /// Extents that hold all of `range` between them, in order.
    fn covering(&self, pack: PackName, range: &Range<u64>, relist: bool) -> Option<Vec<Extent>> {
        let (extents, mut covering, mut offset) = (self.extents(pack, relist), Vec::new(), range.start);
        while offset < range.end {
            let next = extents.iter().filter(|it| it.range.contains(&offset)).max_by_key(|it| it.range.end)?;
            offset = next.range.end;
            covering.push(next.clone());
        }
        Some(covering)
    }

    pub(super) fn has_frame(&self, place: &FramePlace) -> bool {
        place
            .range()
            .is_some_and(|it| [false, true].iter().any(|relist| self.covering(place.pack, &it, *relist).is_some()))
    }

    /// Makes the next use of each pack look at the disk again.
    pub(super) fn forget_listings(&self) {
        self.listed.lock().clear();
    }

    pub(super) fn get(&self, pack: PackName, range: &Range<u64>) -> Option<Vec<u8>> {
        [false, true].into_iter().find_map(|relist| self.read(&self.covering(pack, range, relist)?, range))
    }

    /// The cached bytes at the start of `range`, the part that must be fetched, and the cached bytes after that.
    pub(super) fn get_ends(&self, pack: PackName, range: &Range<u64>) -> (Vec<u8>, Range<u64>, Vec<u8>) {
        let missing = trim_ends(range.clone(), &self.ranges(pack));
        match self.get(pack, &(range.start..missing.start)).zip(self.get(pack, &(missing.end..range.end))) {
            Some((head, tail)) => (head, missing, tail),
            // Another process has just deleted an extent.
            None => (Vec::new(), range.clone(), Vec::new()),
        }
    }

    fn read(&self, covering: &[Extent], range: &Range<u64>) -> Option<Vec<u8>> {
        let (mut bytes, mut offset) = (vec![0; (range.end - range.start) as usize], range.start);
        for Extent { pack, range: own, in_memory } in covering {
            let end = own.end.min(range.end);
            let part = &mut bytes[(offset - range.start) as usize..(end - range.start) as usize];
            match in_memory {
                Some(all) => {
                    part.copy_from_slice(&all[(offset - own.start) as usize..(end - own.start) as usize]);
                    let mut recent = self.in_memory.lock();
                    let position = recent.iter().position(|it| it.pack == *pack && it.range == *own);
                    position.and_then(|it| recent.remove(it)).into_iter().for_each(|it| recent.push_front(it));
                }
                None => self.directory()?.read(*pack, own.start, offset, part).ok()?,
            }
            offset = end;
        }
        Some(bytes)
    }

    /// Drops the extents that overlap a range which failed its check.
    pub(super) fn discard(&self, pack: PackName, range: &Range<u64>) {
        let overlaps = |own: &Range<u64>| own.start < range.end && range.start < own.end;
        self.in_memory.lock().retain(|extent| extent.pack != pack || !overlaps(&extent.range));
        if let Some(directory) = self.directory() {
            directory.extents(pack).into_iter().filter(overlaps).for_each(|own| directory.remove(pack, own.start));
        }
        self.listed.lock().remove(&pack);
    }

    /// Adds an extent, and drops others to make room.
    pub(super) fn put(&self, pack: PackName, start: u64, bytes: Vec<u8>, limits: &Limits) {
        let len = bytes.len() as u64;
        let written = self.with_room(len, limits).map(|directory| directory.write(pack, start, &bytes));
        let is_written = written
            .is_some_and(|it| it.inspect_err(|error| log::debug!("cannot cache what was fetched: {error}")).is_ok());
        self.is_disk_full.store(!is_written, Ordering::Relaxed);
        // A very small cache would drop what was fetched ahead before it is read.
        if !is_written || limits.cache_size < MAX_IN_MEMORY {
            let (mut recent, mut total) = (self.in_memory.lock(), 0);
            recent.push_front(Extent { pack, range: start..start + len, in_memory: Some(bytes.into()) });
            recent.truncate(MAX_EXTENTS_IN_MEMORY);
            recent.retain(|extent| {
                total += extent.range.end - extent.range.start;
                total <= MAX_IN_MEMORY
            });
        }
    }

    /// The directory, once it has room for `len` more bytes. `None` if it cannot have.
    fn with_room(&self, len: u64, limits: &Limits) -> Option<CacheDirectory> {
        let (store, directory) = self.store.as_ref().zip(self.directory())?;
        if len > limits.cache_size / 2 || self.pauses.load(Ordering::Relaxed) > 0 {
            return None;
        }
        // A trim lists the whole cache, so it frees an eighth more than is needed now.
        let trim_below = |size: u64| directory.trim((size - size / 8).saturating_sub(len));
        match directory.counted_size() {
            None => _ = directory.trim(limits.cache_size - len),
            Some(size) if size + len > limits.cache_size => _ = trim_below(limits.cache_size),
            Some(size) if size > len && !store.has_room(len, limits.min_free) => _ = trim_below(size),
            Some(_) => {}
        }
        store.has_room(len, limits.min_free).then_some(directory)
    }

    /// The file that a process locks while it fetches from a pack. `None` if others would not get what this one fetches.
    pub(super) fn lock_file(&self, pack: PackName) -> Option<File> {
        self.directory().filter(|_| !self.is_disk_full.load(Ordering::Relaxed))?.lock_file(pack).ok()
    }

    pub(super) fn root(&self, name: &str) -> Option<Vec<u8>> {
        self.directory()?.read_root(name)
    }

    pub(super) fn recent_roots(&self, remote_tag: &str, count: usize) -> Vec<Vec<u8>> {
        self.directory().map(|directory| directory.recent_roots(remote_tag, count)).unwrap_or_default()
    }

    pub(super) fn put_root(&self, name: &str, bytes: &[u8], limits: &Limits) {
        if self.root(name).as_deref() != Some(bytes)
            && let Some(Err(error)) = self.with_room(bytes.len() as u64, limits).map(|it| it.write_root(name, bytes))
        {
            log::debug!("cannot cache a root: {error}");
        }
    }
}

/// Takes off both ends of `range` what the `extents` cover. If they cover it all, the result is empty, at its end.
pub fn trim_ends(mut range: Range<u64>, extents: &[Range<u64>]) -> Range<u64> {
    while let Some(first) = extents.iter().find(|it| !range.is_empty() && it.contains(&range.start)) {
        range.start = first.end.min(range.end);
    }
    while let Some(last) = extents.iter().find(|it| !range.is_empty() && it.contains(&(range.end - 1))) {
        range.end = last.start.max(range.start);
    }
    range
}
