//! What a context shares with everything that it gives out.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::Result;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::collection::{Collection, Registry};
use crate::snapshot::Snapshot;

/// Lives until the last context, snapshot, item, reader or mount that was made from it is dropped.
pub struct Engine {
    pub registry: Arc<Registry>,
    /// What `uri_collection` has answered, by the collection's serial.
    pub listed: Mutex<HashMap<u64, Vec<String>>>,
    temporary_store: Option<TempDir>,
}

impl Engine {
    pub fn new(registry: Arc<Registry>, temporary_store: Option<TempDir>) -> Arc<Self> {
        Arc::new(Self { registry, listed: Mutex::default(), temporary_store })
    }

    pub fn has_temporary_store(&self) -> bool {
        self.temporary_store.is_some()
    }

    /// A collection's snapshot, which is taken now if it has none.
    pub fn open(&self, collection: &Arc<Collection>) -> Result<Arc<Snapshot>> {
        let opened = collection.open();
        self.registry.retire_if_unnamed(collection);
        opened
    }

    pub fn refresh(&self, collection: &Arc<Collection>) -> Result<Arc<Snapshot>> {
        let refreshed = collection.begin_refresh(false)();
        self.registry.retire_if_unnamed(collection);
        refreshed.inspect(|_| _ = self.listed.lock().remove(&collection.serial))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.registry.shut_down();
    }
}
