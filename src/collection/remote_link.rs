//! A collection that is a remote's snapshot. It needs no capture: its root is fetched, and the rest when it is read.

use std::sync::Arc;

use collectionfs_common::error::Result;

use super::state::Collection;
use crate::remote::{Remote, RemoteReader};
use crate::resolve::Environment;
use crate::snapshot::Snapshot;
use crate::uri::CollectionUri;

pub struct RemoteLink {
    reader: RemoteReader,
    name: String,
    /// What `reader` was made with.
    uri: CollectionUri,
    environment: Arc<Environment>,
}

impl RemoteLink {
    /// Gives `known` back unless the collection's URI or settings have changed, and otherwise makes a new link.
    pub fn renewed(known: Option<Self>, collection: &Collection, uri: &CollectionUri) -> Result<Self> {
        let environment = collection.shared.environment();
        if let Some(known) = known.filter(|known| known.uri == *uri && Arc::ptr_eq(&known.environment, &environment)) {
            return Ok(known);
        }
        uri.warnings.iter().for_each(|warning| log::warn!("{}: {warning}", collection.name));
        let (remote, name) = Remote::of_snapshot(&uri.source, &environment)?;
        let reader = RemoteReader::new(remote, collection.shared.remote_cache.clone(), &environment);
        Ok(Self { reader, name, uri: uri.clone(), environment })
    }

    pub fn follows_name(&self) -> bool {
        self.uri.options.stable == Some(false)
    }

    /// Publishes the snapshot that the remote has under the name now, unless that is current already.
    pub fn show(&self, collection: &Collection) -> Result<Arc<Snapshot>> {
        let current = collection.current();
        let snapshot = self.reader.open(&self.name, current.as_deref(), &self.environment)?;
        let is_same =
            |current: &Arc<Snapshot>| Arc::ptr_eq(current.store(), snapshot.store()) && current.is_same_as(&snapshot);
        current.filter(is_same).map_or_else(|| collection.publish(snapshot.clone(), true), Ok)
    }
}
