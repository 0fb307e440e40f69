//! Which earlier snapshot `mtime=changed` takes its times from.

use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_store::{Existing, is_pin, root_name};

use super::roots::key_of_source;
use super::saved::read_cache_root;
use super::state::Collection;
use crate::snapshot::{RootOwner, Snapshot};
use crate::uri::CollectionUri;

/// Roots whose names start with this have the latest snapshot that was taken of a source with `mtime=changed`.
const LATEST: &str = "times.";

impl Collection {
    /// The snapshot that this collection's readers saw last. If it has none yet, that is the newest of the same source in
    /// its scope, whatever the options. Saved snapshots are a cache, so one that cannot be decoded is passed over.
    pub(super) fn last_of_source(&self, uri: &CollectionUri) -> Result<Option<Arc<Snapshot>>> {
        if let Some(current) = self.current() {
            return Ok(Some(current));
        }
        let (store, key, mut snapshots) = (&self.shared.store, key_of_source(uri), Vec::new());
        for root in store.root_names_in(&self.scope)?.into_iter().filter(|root| !is_pin(root)) {
            let read = read_cache_root(store, &root)?;
            let decoded = read.and_then(|read| Snapshot::decode(store, &root, &read.payload, false).ok());
            let is_of_source =
                |(_, owner): &(_, Option<RootOwner>)| owner.as_ref().is_some_and(|it| it.source_key == key);
            snapshots.extend(decoded.filter(is_of_source).map(|(snapshot, _)| snapshot));
        }
        Ok(snapshots.into_iter().max_by_key(|snapshot| snapshot.taken).map(Arc::new))
    }

    /// Saves a snapshot as the latest of its source, before anyone reads it. Its usual root will not do, since that is
    /// saved late, and is not written again for a revision that was seen before.
    pub(super) fn save_as_latest(&self, uri: &CollectionUri, snapshot: &Snapshot) -> Result<()> {
        let root = root_name(&self.scope, &format!("{LATEST}{}.latest", key_of_source(uri)));
        snapshot.save(&root, self.owner().as_ref(), self.shared.min_free(), Existing::Replace).map(drop)
    }
}
