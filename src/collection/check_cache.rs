//! The rows of a source's last check, which `check --cache` starts from.
//!
//! A check keeps no member's bytes, so its rows have a root of their own, from which no mount is served.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{RootInUse, Store, Table, root_name};

use super::gc_thread::GcThread;
use super::roots::key_of_source;
use super::saved::{load_draft, save_draft, settings_hash};
use super::stores::StoreAddress;
use crate::config::Definition;
use crate::resolve::Environment;
use crate::snapshot::Row;

pub struct CheckCache {
    pub store: Arc<Store>,
    /// The rows that the root has now.
    pub rows: Option<Table<Row>>,
    root: String,
    min_free: u64,
    gc_thread: GcThread,
    _in_use: RootInUse,
}

impl CheckCache {
    /// Opens the store at `address`, or else the default one.
    pub fn open(address: Option<&StoreAddress>, definition: &Definition, environment: &Environment) -> Result<Self> {
        let uri = definition.uri.as_ref().map_err(Error::clone)?;
        let address = address.cloned().map_or_else(|| StoreAddress::of_source(&uri.identity()), Ok)?;
        let store = address.open(&mut || {})?;
        let file = format!("check.{}.{}", key_of_source(uri), settings_hash(definition, environment));
        let root = root_name(&address.scope, &file);
        let _in_use = store.use_root(&root)?;
        let gc_thread = GcThread::start(&store)?;
        let (rows, min_free) = (load_draft(&store, &root)?, environment.limits.min_free);
        Ok(Self { store, rows, root, min_free, gc_thread, _in_use })
    }

    /// Saves the rows, whose batch must have committed. A failure costs only time at the next check, so it is a warning.
    pub fn save(&mut self, rows: &Table<Row>) {
        let saved = match self.rows.replace(rows.clone()) {
            // The root is the same, but the scan may have repaired some of its objects.
            Some(before) if before == *rows => self.store.sync(),
            before => {
                self.gc_thread.nudge_for(before.map_or(0, |before| before.len()));
                save_draft(&self.root, rows, self.min_free)
            }
        };
        if let Err(error) = saved {
            self.rows = None;
            log::warn!("the next check will repeat this one's work: {}", error.message());
        }
    }
}

impl Drop for CheckCache {
    /// A check ends before the gc thread would run.
    fn drop(&mut self) {
        self.gc_thread.collect_now(&self.store);
    }
}
