//! Which collection, and which of its snapshots, a request on the control socket is about.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;

use super::own_mount::OwnMount;
use super::setup::Setup;
use crate::collection::{CURRENT, Collection, StoredCollection, Warn};
use crate::snapshot::Snapshot;

/// What a request is about: a path in the mount, or a collection in the store.
pub struct Subject<'a> {
    pub setup: &'a Setup,
    pub mount: Option<&'a OwnMount>,
    /// Relative to the root of the mount.
    pub path: &'a str,
    /// The collection that is meant in place of the path.
    pub stored: Option<&'a StoredCollection>,
}

impl Subject<'_> {
    /// The collection that the path is in.
    pub fn mounted_collection(&self) -> Result<Arc<Collection>> {
        let registry = &self.setup.registry;
        match (&self.setup.only, self.path.split('/').next().unwrap_or_default()) {
            (Some(only), _) => Ok(only.clone()),
            (None, "") => {
                let point = self.setup.shown_point(self.mount);
                Err(Error::usage(format!("{point} holds several collections; give the directory of one")))
            }
            (None, ".default") => registry
                .get(&registry.default_name().ok_or_else(|| Error::unavailable("there is no default collection"))?),
            (None, name) => registry.get(name),
        }
    }

    /// The collection in which to look for `labels`. Options matter only for `current`, since a collection has the same
    /// pins and ids with any options.
    pub fn collection(&self, labels: &[&str]) -> Result<Arc<Collection>> {
        let stored = match self.stored {
            Some(stored) if labels.contains(&CURRENT) => stored,
            Some(stored) => &stored.with_any_options(),
            None => return self.mounted_collection(),
        };
        // A collection that this mount does not serve is made of its saved snapshots.
        let served = self.setup.collections().into_iter().find(|collection| collection.is_meant_by(stored));
        served.map_or_else(|| self.setup.registry.dormant(stored), Ok)
    }

    /// Like [`Self::collection`]. If `current` is among the labels, that snapshot has every change made so far.
    pub fn caught_up(&self, labels: &[&str], warn: Warn<'_>) -> Result<Arc<Collection>> {
        let collection = self.collection(labels)?;
        if labels.contains(&CURRENT) {
            collection.catch_up(warn);
        }
        Ok(collection)
    }

    /// What `label` means here. Inside `.collection/snapshots/NAME`, and for a URI with `snapshot=NAME`, `current` means
    /// that snapshot.
    pub fn resolve(&self, label: &str) -> String {
        match (&self.parts()[..], self.stored.and_then(|stored| stored.snapshot.as_deref())) {
            (&[".collection", "snapshots", kept, ..], _) | (_, Some(kept)) if label == CURRENT => kept.into(),
            _ => label.into(),
        }
    }

    /// The snapshot that `label` stands for, with its collection.
    pub fn snapshot(&self, label: &str, warn: Warn<'_>) -> Result<(Arc<Snapshot>, Arc<Collection>)> {
        let label = self.resolve(label);
        let collection = self.caught_up(&[&label], warn)?;
        // Only a kept snapshot still needs a warning of the members that it leaves out. `caught_up` has given that for
        // the current one, and a new capture logs each of them.
        let is_kept = label != CURRENT || collection.current().is_none() && collection.definition().snapshot.is_some();
        let snapshot = collection.labelled(&label)?;
        if is_kept {
            collection.report_left_out(&snapshot, warn);
        }
        Ok((snapshot, collection))
    }

    pub fn warn_if_inside(&self, warn: Warn<'_>) {
        if !matches!(self.parts()[..], [] | [".collection", "snapshots", _]) {
            warn(format!("`{}` is inside a collection, and all of that collection is meant", one_line(self.path)));
        }
    }

    /// The parts of the path below its collection's directory.
    fn parts(&self) -> Vec<&str> {
        self.path.split_terminator('/').skip(usize::from(self.setup.only.is_none())).collect()
    }
}
