//! Turning a `PATH` argument and `--store` into the [`Target`] that requests are sent to.

use std::path::Path;

use collectionfs_common::error::Result;

use super::arguments::{AnyPlace, ConfigFlags, Place, uri_text};
use crate::config::Config;
use crate::daemon::program::{SnapshotLoan, Target};
use crate::snapshot::Snapshot;

impl Place {
    pub fn target(&self) -> Result<Target> {
        match &self.store {
            Some(store) => in_store(store, Some(&self.path)),
            None => Target::mounted_or_not(&self.path, false),
        }
    }

    /// The snapshot that `label` stands for, which this process can read for as long as the loan lives.
    /// With no mount, `current` is the snapshot that was last saved.
    pub fn borrow_snapshot(&self, label: &str) -> Result<(Snapshot, SnapshotLoan)> {
        self.target()?.borrow(label)
    }
}

impl AnyPlace {
    /// The collection that is meant. `None` if no path was given.
    pub fn collection(&self) -> Option<Place> {
        Some(Place { path: self.path.clone()?, store: self.store.clone() })
    }

    /// For the commands that work on a whole store. `None` if no argument was given.
    pub fn whole_store(&self) -> Result<Option<Target>> {
        match (&self.store, self.path.as_deref()) {
            (Some(store), collection) => in_store(store, collection).map(Some),
            (None, path) => path.map(|path| Target::mounted_or_not(path, true)).transpose(),
        }
    }
}

/// A whole store, or one collection in it by name or URI. A relative URI resolves against the working directory.
pub fn in_store(store: &Path, collection: Option<&Path>) -> Result<Target> {
    let collection = collection.map(|text| uri_text(text.as_os_str()));
    Target::in_store(store, collection.as_deref(), &Config::load(&ConfigFlags::default().sources()?)?)
}
