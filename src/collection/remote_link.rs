//! A collection that is a remote's snapshot. It needs no capture: its root is fetched, and the rest when it is read.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;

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
        let reader = RemoteReader::new(remote, collection.shared.remote_cache.clone(), collection.read_stats.clone());
        Ok(Self { reader, name, uri: uri.clone(), environment })
    }

    pub fn follows_name(&self) -> bool {
        self.uri.options.stable == Some(false)
    }

    /// Publishes the snapshot that the remote has under the name now, unless that is current already.
    pub fn show(&self, collection: &Collection) -> Result<Arc<Snapshot>> {
        let current = collection.current();
        let snapshot = match self.reader.open(&self.name, current.as_deref(), &self.environment) {
            Ok(snapshot) => self.mend_pins(collection, &snapshot).map(|()| snapshot)?,
            Err(error) => self.kept_here(collection, error)?,
        };
        let is_same =
            |current: &Arc<Snapshot>| Arc::ptr_eq(current.store(), snapshot.store()) && current.is_same_as(&snapshot);
        current.filter(is_same).map_or_else(|| collection.publish(snapshot.clone(), true), Ok)
    }

    /// If the remote's snapshot is asked for by its id, a copy that is pinned here can stand in for it.
    fn kept_here(&self, collection: &Collection, error: Error) -> Result<Snapshot> {
        let id = Hash::from_hex(&self.name).ok().filter(|_| !error.is_damage());
        let Some(kept) = id.and_then(|id| collection.find_pinned_id(id)) else { return Err(error) };
        let instead = "serving the copy that is kept here, with its own times and modes";
        log::warn!("{}: {instead}, because {}", collection.name, error.message());
        Ok(kept)
    }

    /// Fetches again what the store has lost of this collection's pins.
    fn mend_pins(&self, collection: &Collection, current: &Snapshot) -> Result<()> {
        let store = &collection.shared.store;
        if !store.has_seen_damage() {
            return Ok(());
        }
        for name in collection.pin_names()? {
            let Some(pin) = collection.pinned(&name).ok().flatten().filter(|pin| pin.check_whole().is_err()) else {
                continue;
            };
            let mend = || {
                let (id, batch) = (pin.id()?, store.batch(collection.shared.min_free()));
                let source = match current.id()? == id {
                    true => current.clone(),
                    false => self.reader.open(&id.to_hex(), None, &self.environment)?,
                };
                let _kept = source.fetched_into(&batch, self.environment.shared)?;
                batch.commit().and_then(|()| store.sync())
            };
            if let Err(error) = collection.shared.remote_cache.retry_if_disk_full(mend) {
                log::warn!("{}: cannot mend the pin `{}`: {}", collection.name, one_line(&name), error.message());
            }
        }
        Ok(())
    }
}
