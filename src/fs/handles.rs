//! Open directories. Each keeps the listing that it was opened with.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::Result;
use serde::{Deserialize, Serialize};

use super::kernel::Type;
use super::node::{SavedView, View};
use crate::collection::{Entry, Inheritance, Journal, Journaled};
use crate::resolve::Name;
use crate::snapshot::{Directory, Snapshot};

/// A directory's entries at one moment.
pub struct DirectoryListing {
    pub inode: u64,
    pub parent: u64,
    pub contents: DirectoryContents,
}

pub enum DirectoryContents {
    /// A directory of members, whose entries are read from the snapshot as they are listed.
    Snapshot(SnapshotDirectory),
    /// Any other directory: the inode, type and name of each entry. These are listed without attributes.
    Names(Names),
}

type Names = Vec<(u64, Type, Vec<u8>)>;

pub struct SnapshotDirectory {
    pub view: View,
    pub snapshot: Arc<Snapshot>,
    /// `None` if the directory is no longer in the snapshot.
    pub directory: Option<Directory>,
}

/// The answer to `opendir`.
pub struct OpenedDirectory {
    pub handle: u64,
    /// The kernel may cache what this handle lists.
    pub cached: bool,
    /// The listing that the kernel has cached already is still right.
    pub keep_cache: bool,
}

/// Which listing of a directory the kernel caches. The cache belongs to the inode, not to the handle, so only handles
/// with the same listing may use it at one time.
struct CachedListing {
    /// The listing's [`Directory::signature`].
    signature: u64,
    /// The open handles that use the cache.
    users: u32,
    /// The cache holds no older listing. After a change, this is known only once a handle is read, since the cache is
    /// emptied before `opendir` is answered.
    clean: bool,
}

#[derive(Serialize, Deserialize)]
pub struct HandleRecord {
    handle: u64,
    inode: u64,
    parent: u64,
    cached: bool,
    contents: SavedContents,
}

impl Journaled for HandleRecord {
    const TOPIC: &str = "open directory";
}

#[derive(Serialize, Deserialize)]
enum SavedContents {
    Snapshot(SavedView, Option<Name>),
    Names(Names),
}

struct Handle {
    _entry: Option<Entry>,
    listing: Arc<DirectoryListing>,
    cached: bool,
}

#[derive(Default)]
pub struct Handles {
    journal: Option<Arc<Journal>>,
    open: HashMap<u64, Handle>,
    /// By inode.
    caches: HashMap<u64, CachedListing>,
}

impl DirectoryListing {
    /// `None` if the kernel must not cache the listing.
    fn signature(&self) -> Option<u64> {
        match &self.contents {
            DirectoryContents::Snapshot(open) => open.directory.as_ref().map(|directory| directory.signature),
            DirectoryContents::Names(_) => None,
        }
    }

    fn record(&self, journal: &Arc<Journal>, handle: u64, cached: bool) -> Entry {
        let record = |contents| HandleRecord { handle, inode: self.inode, parent: self.parent, cached, contents };
        match &self.contents {
            DirectoryContents::Snapshot(SnapshotDirectory { view, snapshot, directory }) => {
                let contents = SavedContents::Snapshot(view.save(), directory.as_ref().map(|it| it.path.clone()));
                journal.record_with(&record(contents), view.collection.serial, snapshot)
            }
            DirectoryContents::Names(names) => journal.record(&record(SavedContents::Names(names.clone()))),
        }
    }
}

impl Handles {
    pub fn new(journal: Option<Arc<Journal>>) -> Self {
        Self { journal, ..Self::default() }
    }

    /// The `handle` is the number of the request. If the kernel sends that again, because a daemon died before it
    /// answered, the handle that nobody got is closed.
    pub fn open(&mut self, handle: u64, listing: DirectoryListing) -> OpenedDirectory {
        self.close(handle);
        let keep_cache = listing.signature().and_then(|signature| self.join_cache(listing.inode, signature));
        self.insert(handle, listing, keep_cache.is_some());
        OpenedDirectory { handle, cached: keep_cache.is_some(), keep_cache: keep_cache.unwrap_or(true) }
    }

    fn insert(&mut self, handle: u64, listing: DirectoryListing, cached: bool) {
        let _entry = self.journal.as_ref().map(|journal| listing.record(journal, handle, cached));
        self.open.insert(handle, Handle { _entry, listing: Arc::new(listing), cached });
    }

    /// Notes that the kernel may have any listing of a directory in its cache, from an earlier daemon.
    pub fn distrust_cache(&mut self, inode: u64) {
        self.caches.insert(inode, CachedListing { signature: 0, users: 0, clean: false });
    }

    /// Takes on a directory that an earlier daemon had open.
    pub fn adopt(&mut self, record: HandleRecord, snapshot: Option<Arc<Snapshot>>, from: &Inheritance) -> Result<()> {
        let HandleRecord { handle, inode, parent, cached, contents } = record;
        let contents = match contents {
            SavedContents::Snapshot(view, path) => {
                let Some((view, snapshot)) = view.restore(snapshot.clone(), from).zip(snapshot) else { return Ok(()) };
                let directory = path.map_or(Ok(None), |path| snapshot.directory(&path))?;
                DirectoryContents::Snapshot(SnapshotDirectory { view, snapshot, directory })
            }
            SavedContents::Names(names) => DirectoryContents::Names(names),
        };
        let listing = DirectoryListing { inode, parent, contents };
        let joined = listing.signature().filter(|_| cached).and_then(|signature| self.join_cache(inode, signature));
        self.insert(handle, listing, joined.is_some());
        Ok(())
    }

    /// Makes a new handle a user of a directory's cache, and says whether what is cached may be kept. `None` if handles
    /// with another listing are using the cache.
    fn join_cache(&mut self, inode: u64, signature: u64) -> Option<bool> {
        let cache = self.caches.entry(inode).or_insert(CachedListing { signature, users: 0, clean: true });
        if cache.signature != signature {
            if cache.users > 0 {
                return None;
            }
            *cache = CachedListing { signature, users: 0, clean: false };
        }
        cache.users += 1;
        Some(cache.clean)
    }

    /// The handle's listing, for a request that reads it. This marks the handle's cache as clean.
    pub fn begin_reading(&mut self, handle: u64) -> Option<Arc<DirectoryListing>> {
        let Handle { listing, cached, .. } = self.open.get(&handle)?;
        if let Some(cache) = self.caches.get_mut(&listing.inode).filter(|_| *cached) {
            cache.clean = true;
        }
        Some(listing.clone())
    }

    /// Gives the listing back, so that the caller can drop it with no lock held.
    pub fn close(&mut self, handle: u64) -> Option<Arc<DirectoryListing>> {
        let Handle { listing, cached, .. } = self.open.remove(&handle)?;
        if let Some(cache) = self.caches.get_mut(&listing.inode).filter(|_| cached) {
            cache.users -= 1;
        }
        Some(listing)
    }

    /// Call when a directory's inode has gone.
    pub fn forget_cache(&mut self, inode: u64) {
        if self.caches.get(&inode).is_some_and(|cache| cache.users == 0) {
            self.caches.remove(&inode);
        }
    }
}
