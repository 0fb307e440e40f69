//! The parts of remote packs that have been fetched.
//!
//! Each is a file `PACK.START` in the store's `cache/`. Nothing is synced, since all that is read
//! from it is checked. What the disk has no room for stays in memory for a while.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use collectionfs_common::limits::Limits;
use collectionfs_store::{PackName, Store};
use parking_lot::Mutex;

const MAX_IN_MEMORY: u64 = 32 << 20;
const DIRECTORY: &str = "cache";

/// A pack, and an offset in it.
type ExtentStart = (PackName, u64);

/// A fetched piece of a pack.
#[derive(Clone)]
struct Extent {
    len: u64,
    /// When it was last used.
    tick: u64,
    /// The bytes, if they are not on disk.
    in_memory: Option<Arc<Vec<u8>>>,
}

/// The list of cached extents. None lies wholly inside another, so only the last to start before a range can hold
/// it.
#[derive(Default)]
struct Extents {
    by_start: BTreeMap<ExtentStart, Extent>,
    /// For the extents on disk, and then for those in memory: their total size, and their starts by last use.
    tiers: [(u64, BTreeMap<u64, ExtentStart>); 2],
    /// A counter that orders the uses of extents.
    ticks: u64,
}

/// Keeps fetched extents, and drops the least recently used. The default one keeps them only in memory.
#[derive(Default)]
pub struct ExtentCache {
    /// The store whose directory has the cache. With `None`, nothing outlasts the process.
    store: Option<Arc<Store>>,
    extents: OnceLock<Mutex<Extents>>,
}

impl Extents {
    fn insert(&mut self, start: ExtentStart, len: u64, in_memory: Option<Arc<Vec<u8>>>) {
        self.remove(start);
        self.ticks += 1;
        let (bytes, by_tick) = &mut self.tiers[usize::from(in_memory.is_some())];
        *bytes += len;
        by_tick.insert(self.ticks, start);
        self.by_start.insert(start, Extent { len, tick: self.ticks, in_memory });
    }

    fn remove(&mut self, start: ExtentStart) -> Option<Extent> {
        let extent = self.by_start.remove(&start)?;
        let (bytes, by_tick) = &mut self.tiers[usize::from(extent.in_memory.is_some())];
        *bytes -= extent.len;
        by_tick.remove(&extent.tick);
        Some(extent)
    }

    /// The extent that holds all of `range`.
    fn holding(&self, pack: PackName, range: &Range<u64>) -> Option<(ExtentStart, Extent)> {
        let (start, extent) = self.by_start.range((pack, 0)..=(pack, range.start)).next_back()?;
        (start.1.saturating_add(extent.len) >= range.end).then(|| (*start, extent.clone()))
    }

    /// Removes the least recently used of one tier until it has at most `most` bytes, and gives their starts.
    fn trim(&mut self, in_memory: bool, most: u64) -> Vec<ExtentStart> {
        let oldest = || {
            let (bytes, by_tick) = &self.tiers[usize::from(in_memory)];
            let start = *by_tick.values().next().filter(|_| *bytes > most)?;
            self.remove(start).map(|_| start)
        };
        std::iter::from_fn(oldest).collect()
    }
}

impl ExtentCache {
    pub fn in_store(store: &Arc<Store>) -> Self {
        Self { store: Some(store.clone()), extents: OnceLock::new() }
    }

    /// The bytes that the cache has on disk.
    pub fn size(&self) -> u64 {
        self.extents().lock().tiers[0].0
    }

    /// Deletes the extents on disk, and returns the bytes freed.
    pub fn clear(&self) -> u64 {
        let (size, all) = (self.size(), self.extents().lock().trim(false, 0));
        self.delete(all);
        size
    }

    fn directory(&self) -> Option<PathBuf> {
        self.store.as_ref().map(|store| store.anchor().join(DIRECTORY))
    }

    fn file(&self, (pack, start): ExtentStart) -> Option<PathBuf> {
        Some(self.directory()?.join(format!("{}.{start}", pack.file_name())))
    }

    fn delete(&self, starts: Vec<ExtentStart>) {
        starts.into_iter().filter_map(|start| self.file(start)).for_each(|file| _ = fs::remove_file(file));
    }

    /// The list of extents, which is read from the directory at first use.
    fn extents(&self) -> &Mutex<Extents> {
        self.extents.get_or_init(|| {
            let describe = |entry: fs::DirEntry| {
                let (name, metadata) = (entry.file_name(), entry.metadata().ok()?);
                let (pack, start) = name.to_str()?.rsplit_once('.')?;
                Some((metadata.modified().ok()?, (PackName::parse(pack)?, start.parse().ok()?), metadata.len()))
            };
            let entries = self.directory().into_iter().flat_map(fs::read_dir).flatten().flatten();
            let (mut found, mut extents) = (entries.filter_map(describe).collect::<Vec<_>>(), Extents::default());
            found.sort_unstable();
            found.into_iter().for_each(|(_, start, len)| extents.insert(start, len, None));
            Mutex::new(extents)
        })
    }

    /// The bytes of a range, if one extent holds them all.
    pub(super) fn get(&self, pack: PackName, range: &Range<u64>) -> Option<Vec<u8>> {
        let mut extents = self.extents().lock();
        let (start, Extent { len, in_memory, .. }) = extents.holding(pack, range)?;
        extents.insert(start, len, in_memory.clone());
        drop(extents);
        let (offset, mut bytes) = (range.start - start.1, vec![0; (range.end - range.start) as usize]);
        match in_memory {
            Some(all) => bytes.copy_from_slice(&all[offset as usize..(range.end - start.1) as usize]),
            None => File::open(self.file(start)?).and_then(|file| file.read_exact_at(&mut bytes, offset)).ok()?,
        }
        Some(bytes)
    }

    /// Forgets the extent that gave a range which failed its check.
    pub(super) fn distrust(&self, pack: PackName, range: &Range<u64>) {
        let mut extents = self.extents().lock();
        let starts: Vec<ExtentStart> =
            std::iter::from_fn(|| extents.holding(pack, range).and_then(|(it, _)| extents.remove(it).map(|_| it)))
                .collect();
        drop(extents);
        self.delete(starts);
    }

    /// Adds an extent, and drops others to make room. Only one thread at a time may put the extents of one pack.
    pub(super) fn put(&self, start: ExtentStart, bytes: Vec<u8>, limits: &Limits) {
        let (len, mut extents) = (bytes.len() as u64, self.extents().lock());
        let covered = extents
            .by_start
            .range(start..(start.0, start.1 + len))
            .filter(|(it, extent)| it.1 + extent.len <= start.1 + len);
        let mut unwanted: Vec<ExtentStart> = covered.map(|(start, _)| *start).collect();
        unwanted.iter().for_each(|start| _ = extents.remove(*start));
        unwanted.extend(extents.trim(false, limits.cache_size.checked_sub(len).unwrap_or(limits.cache_size)));
        // The extent is served from memory until its file is written.
        let bytes = Arc::new(bytes);
        extents.trim(true, MAX_IN_MEMORY.saturating_sub(len));
        extents.insert(start, len, Some(bytes.clone()));
        drop(extents);
        self.delete(unwanted);

        let has_room =
            len <= limits.cache_size && self.store.as_ref().is_some_and(|it| it.has_room(len, limits.min_free));
        let (Some(directory), Some(file), true) = (self.directory(), self.file(start), has_room) else { return };
        match fs::create_dir_all(directory).and_then(|()| fs::write(&file, &*bytes)) {
            Ok(()) => {
                let mut extents = self.extents().lock();
                extents.insert(start, len, None);
                let excess = extents.trim(false, limits.cache_size);
                drop(extents);
                self.delete(excess);
            }
            Err(error) => {
                log::debug!("cannot cache what was fetched: {error}");
                self.delete(vec![start]);
            }
        }
    }
}
