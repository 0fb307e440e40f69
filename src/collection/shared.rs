//! What the collections of one registry share.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use collectionfs_common::files::DaemonThreads;
use collectionfs_store::Store;
use parking_lot::{Mutex, RwLock};

use super::gc_thread::GcThread;
use super::journal::Journal;
use super::pool::DocumentPool;
use crate::remote::ExtentCache;
use crate::resolve::Environment;
use crate::snapshot::Changes;

/// Learns of whatever makes a cached view of the collections wrong. A collection is given by its
/// serial. No lock is held during a call.
pub trait Observer: Send + Sync {
    /// A snapshot is about to replace the current one, and is already the collection's `incoming`.
    fn replacing(&self, _collection: u64, _changes: &Changes) {}

    /// A snapshot has become current. There are no changes if it is the first.
    fn replaced(&self, collection: u64, changes: Option<&Changes>);

    /// A pin has come or gone, or a `run` has begun or ceased to hold a snapshot.
    fn kept_changed(&self, _collection: u64) {}

    /// A collection of this name has come or gone, or the default has changed.
    fn renamed(&self, name: &str);
}

/// Takes a warning to whoever asked for the work, who may be another process.
pub type Warn<'a> = &'a dyn Fn(String);

/// For work that this process itself asked for.
pub const LOG_WARNING: Warn<'static> = &|warning| log::warn!("{warning}");

pub struct Shared {
    pub store: Arc<Store>,
    /// Where in the store its collections' roots are.
    pub scope: String,
    pub remote_cache: Arc<ExtentCache>,
    pub pool: DocumentPool,
    /// Set in a supervised mount.
    pub journal: OnceLock<Arc<Journal>>,
    pub daemon_threads: Arc<DaemonThreads>,
    pub gc_thread: GcThread,
    pub environment: RwLock<Arc<Environment>>,
    pub observers: Mutex<Vec<Weak<dyn Observer>>>,
    /// The whole registry is shutting down, so each collection's last snapshot is to stay saved.
    pub ending: AtomicBool,
    /// A pin has been removed, so there may be garbage though nothing was added.
    pub has_unpinned: AtomicBool,
}

impl Shared {
    pub fn environment(&self) -> Arc<Environment> {
        self.environment.read().clone()
    }

    pub fn min_free(&self) -> u64 {
        self.environment().limits.min_free
    }

    pub fn observers(&self) -> Vec<Arc<dyn Observer>> {
        self.observers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Whether a mount shows the collections. Its readers get only `EIO` for a failure, so the reason must be logged.
    pub fn is_serving(&self) -> bool {
        !self.observers().is_empty()
    }

    pub fn is_ending(&self) -> bool {
        self.ending.load(Ordering::Relaxed)
    }
}
