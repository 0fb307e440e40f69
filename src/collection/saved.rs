//! Each collection's last snapshot, which is saved only so that the next mount need not read everything.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::Store;

use super::census::{LAST, StoredCollection};
use super::state::Collection;
use super::stores;
use crate::config::Definition;
use crate::resolve::Environment;
use crate::snapshot::Snapshot;
use crate::uri::Options;

/// How long a live snapshot goes unsaved.
const DELAY: Duration = Duration::from_secs(1);
/// The next save waits this many times as long as the last one took.
const REST: u32 = 10;

/// Removes the saved last snapshots, but for those named in `wanted`. Pins are never touched.
pub fn drop_unpinned(store: &Store, wanted: &[String]) -> Result<()> {
    let mut roots = store.root_names()?;
    roots.retain(|root| root.starts_with(LAST) && !wanted.contains(root));
    roots.iter().try_for_each(|root| store.remove_root(root).map(drop))
}

/// Removes the saved last snapshots, but for those of the collections with these `keys` and the `most` newest others.
pub(super) fn drop_older(store: &Store, keys: &[String], most: usize) -> Result<()> {
    let is_other =
        |root: &str| root.strip_prefix(LAST).is_some_and(|rest| !keys.iter().any(|key| rest.starts_with(key)));
    let mut others = store.root_names()?;
    others.retain(|root| is_other(root));
    others.sort_by_cached_key(|root| Reverse(store.root_written(root)));
    others.iter().skip(most).try_for_each(|root| store.remove_root(root).map(drop))
}

impl Collection {
    /// Whether this is the collection that a command has named, with the options that it gave, if any.
    pub fn is_meant_by(&self, stored: &StoredCollection) -> bool {
        let root = last_root(&self.key, &self.definition(), &self.shared.environment());
        self.key == stored.key && (!stored.has_options || stored.roots.contains(&root))
    }

    /// The newest last snapshot that was taken with the options that a command gave. If it gave none and there is no
    /// such snapshot, any options will do. Last snapshots are a cache, so a damaged one is left out.
    pub(super) fn last_saved(&self, stored: &StoredCollection) -> Result<Option<Snapshot>> {
        let (store, prefix, mut saved) = (&self.shared.store, format!("{LAST}{}.", self.key), Vec::new());
        let mut roots = store.root_names()?;
        if stored.has_options || roots.iter().any(|root| stored.roots.contains(root)) {
            roots.retain(|root| stored.roots.contains(root));
        }
        for root in roots.iter().filter(|root| root.starts_with(&prefix)) {
            match Snapshot::load(store, root, false) {
                Err(error) if error.is_damage() => log::warn!("{}", error.message()),
                loaded => saved.extend(loaded?),
            }
        }
        Ok(saved.into_iter().max_by_key(|snapshot| snapshot.taken))
    }
}

impl StoredCollection {
    pub fn with_any_options(&self) -> Self {
        Self { has_options: false, ..self.clone() }
    }

    /// The same collection, narrowed to the snapshots that were taken with the options of `definition`.
    pub fn with_options_of(self, definition: &Definition, environment: &Environment) -> Self {
        let Ok(uri) = &definition.uri else { return self };
        let mut roots = Vec::new();
        // Neither `stable` nor `--allow-other` changes which members there are, or their bytes.
        for (stable, shared) in [None, Some(true), Some(false)].into_iter().flat_map(|it| [(it, false), (it, true)]) {
            let mut uri = uri.clone();
            uri.options.stable = stable;
            let environment = Environment { shared, ..environment.clone() };
            roots.push(last_root(&self.key, &Definition::new(Ok(uri)), &environment));
        }
        let has_options = Options { stable: None, snapshot: None, ..uri.options.clone() } != Options::default();
        Self { roots, has_options, snapshot: definition.snapshot.clone(), ..self }
    }
}

/// The name of the root in which the last snapshot is saved. It has a hash of every setting that affects the
/// members, so that a snapshot made with other settings is never reused.
pub(super) fn last_root(key: &str, definition: &Definition, environment: &Environment) -> String {
    let limits = &environment.limits;
    let uri = definition.uri.as_ref().ok();
    let source = uri.map(|uri| {
        (collectionfs_common::uri::show_url(&uri.source), uri.options.describe(), uri.options.processing.parses())
    });
    let bounds = [limits.parsed_size, limits.element_depth, limits.entity_expansion, limits.process_memory];
    let processing = uri.map(|uri| collectionfs_xml::results_version(&uri.options.processing, &environment.copies));
    let settings = (source, &environment.allow, environment.shared, bounds, &definition.resolver, processing);
    format!("{LAST}{key}.{}", &blake3::hash(format!("{settings:?}").as_bytes()).to_hex()[..16])
}

/// One collection's last snapshot in the store.
pub(super) struct LastSnapshot {
    collection: Arc<Collection>,
    pub root: String,
    /// The snapshot that the root has now.
    pub saved: Option<Snapshot>,
    /// When the current snapshot is to be saved, if it differs.
    pub due: Option<Instant>,
    took: Duration,
}

impl LastSnapshot {
    /// A damaged root is removed, since the sources can give all that it had.
    pub fn load(collection: Arc<Collection>, root: String) -> Result<Self> {
        let saved = match Snapshot::load(&collection.shared.store, &root, false) {
            Err(error) if error.is_damage() => {
                log::warn!("{}: reading every source again, because {}", collection.name, error.message());
                collection.shared.store.remove_root(&root).map(|_| None)?
            }
            loaded => loaded?,
        };
        let from_main_store = || {
            let fetched = collection.shared.fetch(stores::main_store(collection.shared.store.directory())?, &root);
            let warn = |error: &Error| log::warn!("{}: reading every source again: {error}", collection.name);
            fetched.inspect_err(warn).ok()?
        };
        let saved = saved.or_else(from_main_store);
        Ok(Self { collection, root, saved, due: None, took: Duration::ZERO })
    }

    pub fn save_later(&mut self) {
        self.due = self.due.or(Some(Instant::now() + DELAY.max(self.took * REST)));
    }

    /// A failure costs only time at the next mount, so it is a warning.
    pub fn save(&mut self, snapshot: &Snapshot) {
        let (shared, started) = (self.collection.shared.clone(), Instant::now());
        let result = match self.saved.as_ref().is_some_and(|saved| saved.is_same_as(snapshot)) {
            // Repairs of what the root names must become durable too.
            true => shared.store.sync(),
            false => snapshot.save(&self.root, self.collection.owner().as_ref(), shared.min_free()),
        };
        (self.saved, self.due, self.took) = (Some(snapshot.clone()), None, started.elapsed());
        if let Err(error) = result {
            log::warn!("{}: the next mount will read every source again: {error}", self.collection.name);
            // The old root would hold its garbage for as long as the disk stays full.
            self.remove();
        }
        shared.gc_thread.nudge();
    }

    pub fn remove(&mut self) {
        self.saved = None;
        let _ = self.collection.shared.store.remove_root(&self.root);
    }
}
