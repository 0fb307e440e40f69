//! Giving a new daemon's registry the collections, snapshots and pool that the last daemon of its mount had.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_store::Table;
use parking_lot::Mutex;

use super::journal::{Journaled, OldJournal, SnapshotRecord, SnapshotRoot};
use super::records::{CollectionRecord, Registration};
use super::registry::Registry;
use super::shared::Shared;
use super::state::{Collection, Following};
use crate::config::{Config, Definition, Sources};
use crate::snapshot::{OptionsHash, Row, Snapshot};

/// The last daemon's collections and snapshots, rebuilt in this one. They are found by the serials that they had.
pub struct Inheritance {
    pub journal: OldJournal,
    shared: Arc<Shared>,
    collections: Mutex<HashMap<u64, Arc<Collection>>>,
    snapshots: HashMap<u64, Arc<Snapshot>>,
    /// The collections that have a snapshot, each with whether its source must be scanned again.
    open: Vec<(Arc<Collection>, bool)>,
}

impl Inheritance {
    /// Restores the state of a registry that has its new journal. No source is read.
    pub fn restore(
        journal: OldJournal,
        registry: &Registry,
        only: Option<&Arc<Collection>>,
        sources: &Sources,
    ) -> Result<Self> {
        let (shared, records) = (registry.shared.clone(), journal.records::<CollectionRecord>()?);
        let (mut collections, mut current, mut live, mut outdated) =
            (HashMap::new(), Vec::new(), HashSet::new(), HashSet::new());
        for (record, snapshot) in records {
            match record {
                CollectionRecord::Exists { serial, name, registration } => {
                    if let (Some(name), Some(registration)) = (&name, registration) {
                        register_again(registry, name, registration, sources)?;
                    }
                    let found = name.map_or(only.cloned(), |name| registry.get(&name).ok());
                    collections.extend(found.map(|collection| (serial, collection)));
                }
                CollectionRecord::Shows { serial, settled } => current.push((serial, snapshot, settled)),
                CollectionRecord::IsLive(serial) => _ = live.insert(serial),
                CollectionRecord::IsOutdated(serial) => _ = outdated.insert(serial),
                CollectionRecord::Pooled { options_hash, source, table } => {
                    for row in Table::<Row>::new(&shared.store, table).all() {
                        shared.pool.restore(&shared.store, OptionsHash(options_hash), &source, row?);
                    }
                }
            }
        }
        let collections = Mutex::new(collections);
        let mut inheritance = Self { journal, shared, collections, snapshots: HashMap::new(), open: Vec::new() };
        for (record, _) in inheritance.journal.records::<SnapshotRecord>()? {
            let snapshot = inheritance.open_snapshot(record)?;
            inheritance.snapshots.insert(snapshot.serial, Arc::new(snapshot));
        }
        for (serial, snapshot, settled) in current {
            let (collection, is_live) = (inheritance.collection(serial), live.contains(&serial));
            if let Some(snapshot) = inheritance.snapshot(snapshot).filter(|_| !collection.is_closed()) {
                collection.show_again(snapshot, settled, is_live);
                inheritance.open.push((collection, is_live || outdated.contains(&serial)));
            }
        }
        Ok(inheritance)
    }

    fn open_snapshot(&self, SnapshotRecord { collection, state, root }: SnapshotRecord) -> Result<Snapshot> {
        let snapshot = match root {
            SnapshotRoot::Local(payload) => Snapshot::decode(&self.shared.store, "journal", &payload, true)?.0,
            SnapshotRoot::Remote(root) => {
                let stats = self.collection(collection).read_stats.clone();
                root.open(self.shared.remote_cache.clone(), stats, &self.shared.environment())?
            }
        };
        Ok(snapshot.with_mount_state(state))
    }

    /// The collection that had this serial. If it was removed, this gives a closed one, since readers may still be in it.
    pub fn collection(&self, serial: u64) -> Arc<Collection> {
        let closed = || {
            let definition = Definition::new(Err(Error::unavailable("the collection was removed")));
            let collection = Collection::new("", false, Default::default(), definition, self.shared.clone());
            collection.state.lock().closed = true;
            collection
        };
        self.collections.lock().entry(serial).or_insert_with(closed).clone()
    }

    fn snapshot(&self, serial: Option<u64>) -> Option<Arc<Snapshot>> {
        self.snapshots.get(&serial?).cloned()
    }

    /// The records of one type, oldest first, each with its snapshot.
    pub fn records<T: Journaled>(&self) -> Result<Vec<(T, Option<Arc<Snapshot>>)>> {
        Ok(self.journal.records()?.into_iter().map(|(record, serial)| (record, self.snapshot(serial))).collect())
    }

    /// Makes a name in `.collection/snapshots` stand for the very snapshot that readers know it by, and not for an
    /// equal one, which would have other inodes.
    pub fn keep_label(&self, collection: &Collection, label: &str, snapshot: &Arc<Snapshot>) {
        match Hash::from_hex(label) {
            Ok(id) => {
                let _ = snapshot.lazy_id().set(id);
                collection.pin_names().iter().flatten().for_each(|name| _ = collection.pinned(name));
            }
            Err(_) => _ = collection.pinned(label),
        }
        let is_equal = |loaded: &Arc<Snapshot>| {
            !self.snapshots.contains_key(&loaded.serial)
                && loaded.is_same_as(snapshot)
                && loaded.taken == snapshot.taken
        };
        let Some(loaded) = collection.kept_in_memory(label).filter(is_equal) else { return };
        let mut state = collection.state.lock();
        state
            .pins
            .values_mut()
            .filter(|(_, pin)| Arc::ptr_eq(pin, &loaded))
            .for_each(|(_, pin)| *pin = snapshot.clone());
    }

    /// Lets the live collections catch up with their sources. Call it once the mount is served.
    pub fn follow_sources(self) {
        for (collection, is_behind) in self.open {
            match is_behind {
                true => drop(collection.begin_refresh(false)),
                false => collection.start_updater(),
            }
        }
    }
}

fn register_again(registry: &Registry, name: &str, registration: Registration, sources: &Sources) -> Result<()> {
    // A reload may have put a configured collection in its place.
    if registry.get(name).is_err() {
        let config = Config::from_text(sources, registration.config.0.clone())?;
        let (_, definition) = config.select_with(Some(&registration.uri), &registration.options)?;
        registry.add_registered(name, definition, registration);
    }
    Ok(())
}

impl Collection {
    fn show_again(&self, snapshot: Arc<Snapshot>, settled: bool, is_live: bool) {
        let (definition, shows) = (self.definition(), self.journal_current(&snapshot, settled));
        self.journal_liveness(is_live);
        match (&definition.uri, snapshot.draft_rows()) {
            (Ok(uri), Some(rows)) if !is_live => {
                self.shared.pool.contribute(self.serial, OptionsHash::of(&uri.options), rows);
            }
            _ => {}
        }
        let mut state = self.state.lock();
        (state.shown.current, state.settled, state.entries.shows) = (Some(snapshot), settled, shows);
        state.following = if is_live { Following::Watching } else { Following::No };
    }
}
