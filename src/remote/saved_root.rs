//! A remote's snapshot in a form that another process can open, whatever its name stands for by then.

use std::any::Any;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use serde::{Deserialize, Serialize};
use url::Url;

use super::address::Remote;
use super::cache::ExtentCache;
use super::format::PushedRoot;
use super::open_root::{OpenedBy, cached_placement};
use super::read_stats::ReadStats;
use super::reader::RemoteReader;
use super::supply::{RemoteSupplier, pushed_root_of};
use crate::resolve::Environment;
use crate::snapshot::Snapshot;

/// It may hold credentials, so it is never written to a disk.
#[derive(Serialize, Deserialize)]
pub struct SavedRemoteRoot {
    storage: Url,
    root: Vec<u8>,
}

impl SavedRemoteRoot {
    /// `None` if the snapshot is not in a remote.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let supplier: &RemoteSupplier = (snapshot.store().supplier()? as &dyn Any).downcast_ref()?;
        Some(Self { storage: supplier.fetcher.remote.url.clone(), root: pushed_root_of(snapshot)?.seal() })
    }

    /// Opens the snapshot without a request to the server.
    pub fn open(self, cache: Arc<ExtentCache>, stats: Arc<ReadStats>, environment: &Environment) -> Result<Snapshot> {
        let reader = RemoteReader::new(Remote::at(self.storage, environment)?, cache, stats);
        let root = PushedRoot::unseal(&self.root).map_err(Error::damage)?;
        let moved = |opened_by| cached_placement(&reader.supplier.fetcher, &root, opened_by);
        let placement = moved(OpenedBy::Name).or_else(|| moved(OpenedBy::Id));
        reader.snapshot_of(root, placement, OpenedBy::Name, true, environment)
    }
}
