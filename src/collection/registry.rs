//! The available collections of one mount or context.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::DaemonThreads;
use collectionfs_store::{RootInUse, Store};
use parking_lot::{Mutex, RwLock};

use super::gc_thread::GcThread;
use super::journal::{Entry, Journal};
use super::pool::DocumentPool;
use super::records::ConfigRecord;
use super::roots::{StoredCollection, key_of_name, key_of_source};
use super::saved::{drop_last_snapshots, drop_older, settings_hash};
use super::shared::{Observer, Shared};
use super::state::Collection;
use crate::config::{Config, Definition, no_such_collection};
use crate::remote::{ExtentCache, ReadStats, with_remote_resolver};
use crate::resolve::Environment;

pub struct Registry {
    pub(super) shared: Arc<Shared>,
    pub(super) roster: RwLock<CollectionRoster>,
    /// Held through a change to the roster, which takes several steps.
    pub(super) changing: Mutex<()>,
    /// Keeps `gc` from dropping the last snapshots of collections that have not been opened yet.
    saved_roots: Mutex<Vec<RootInUse>>,
    is_mounted: AtomicBool,
}

#[derive(Default)]
pub(super) struct CollectionRoster {
    pub config: Config,
    pub config_entry: Option<Entry>,
    /// The configured and the registered ones.
    pub named: BTreeMap<String, Arc<Collection>>,
    /// The collections that are known by their URI alone.
    unnamed: Vec<Arc<Collection>>,
}

impl Registry {
    /// No collection is opened until it is asked for.
    pub fn new(store: Arc<Store>, scope: &str, config: Config, environment: Environment) -> Result<Arc<Self>> {
        let remote_cache = Arc::new(ExtentCache::in_store(&store));
        let environment = with_remote_resolver(environment, remote_cache.clone(), ReadStats::default());
        let shared = Arc::new(Shared {
            gc_thread: GcThread::start(&store)?,
            daemon_threads: DaemonThreads::new(&store.anchor().join(".")),
            remote_cache,
            store,
            scope: scope.into(),
            has_unpinned: AtomicBool::new(false),
            pool: DocumentPool::default(),
            journal: OnceLock::new(),
            environment: RwLock::new(Arc::new(environment)),
            observers: Mutex::default(),
            ending: AtomicBool::new(false),
        });
        let named = config
            .collections
            .iter()
            .map(|(name, definition)| (name.clone(), new_named(name, definition.clone(), &shared)));
        let roster = CollectionRoster { named: named.collect(), config, ..CollectionRoster::default() };
        Ok(Arc::new(Self {
            shared,
            roster: RwLock::new(roster),
            changing: Mutex::default(),
            saved_roots: Mutex::default(),
            is_mounted: AtomicBool::new(false),
        }))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.shared.store
    }

    pub fn scope(&self) -> &str {
        &self.shared.scope
    }

    /// Keeps the registry's state in a journal from now on. Call it before any collection is opened.
    pub fn set_journal(&self, journal: &Arc<Journal>, only: Option<&Arc<Collection>>) {
        let _ = (self.shared.journal.set(journal.clone()), self.shared.pool.journal.set(journal.clone()));
        let mut roster = self.roster.write();
        roster.config_entry = Some(journal.record(&ConfigRecord(roster.config.text.clone())));
        match only {
            Some(only) => only.enter_journal(None, None),
            None => roster.named.iter().for_each(|(name, collection)| collection.enter_journal(Some(name), None)),
        }
    }

    pub fn journal(&self) -> Option<&Arc<Journal>> {
        self.shared.journal.get()
    }

    /// Says whether a mount shows the registry. False if that is no change.
    pub fn set_mounted(&self, is_mounted: bool) -> bool {
        self.is_mounted.swap(is_mounted, Ordering::SeqCst) != is_mounted
    }

    pub fn daemon_threads(&self) -> &Arc<DaemonThreads> {
        &self.shared.daemon_threads
    }

    pub fn environment(&self) -> Arc<Environment> {
        self.shared.environment()
    }

    /// Keeps later captures out of a directory.
    pub fn exclude(&self, canonical: &Path) {
        Arc::make_mut(&mut self.shared.environment.write()).excluded_paths.closed.push(canonical.into());
    }

    pub fn observe(&self, observer: Weak<dyn Observer>) {
        self.shared.observers.lock().push(observer);
    }

    /// The named collections, in order of their names.
    pub fn collections(&self) -> Vec<Arc<Collection>> {
        self.roster.read().named.values().cloned().collect()
    }

    pub fn with_serial(&self, serial: u64) -> Option<Arc<Collection>> {
        let roster = self.roster.read();
        roster.named.values().chain(&roster.unnamed).find(|collection| collection.serial == serial).cloned()
    }

    pub fn default_name(&self) -> Option<String> {
        self.roster.read().config.default.clone()
    }

    pub fn get(&self, name: &str) -> Result<Arc<Collection>> {
        let roster = self.roster.read();
        roster.named.get(name).cloned().ok_or_else(|| Error::unavailable(no_such_collection(name, roster.named.keys())))
    }

    /// The collection that a name, an alias or a URI stands for, or else the default one.
    /// Equal URIs give the same collection.
    pub fn select(&self, uri: Option<&str>) -> Result<Arc<Collection>> {
        let mut roster = self.roster.write();
        let (name, definition) = roster.config.select(uri)?;
        let parsed = definition.uri.as_ref().map_err(|error| error.clone().at(&name))?;
        let same = |collection: &&Arc<Collection>| {
            let its = collection.definition();
            its.snapshot == definition.snapshot && its.uri.as_ref().is_ok_and(|its| its.means_the_same_as(parsed))
        };
        if let Some(known) =
            roster.named.get(&name).into_iter().chain(roster.named.values()).chain(&roster.unnamed).find(same)
        {
            return Ok(known.clone());
        }
        let (is_named, key) = (roster.config.collections.contains_key(&name), key_of_source(parsed));
        let collection = Collection::new(&name, is_named, (self.scope().into(), key), definition, self.shared.clone());
        roster.unnamed.push(collection.clone());
        Ok(collection)
    }

    /// Ends the thread of a stable collection that is known by its URI alone, since a context may be asked for any number
    /// of those. It keeps its snapshot, but only the latest few such snapshots stay saved for a later context.
    pub fn retire_if_unnamed(&self, collection: &Collection) {
        const MAX_SAVED: usize = 16;
        if self.is_unnamed(collection) && collection.retire_updater() {
            let keys: Vec<_> = self.collections().iter().map(|named| named.key.clone()).collect();
            drop_older(self.store(), self.scope(), &keys, MAX_SAVED)
                .unwrap_or_else(|error| log::warn!("{}", error.message()));
        }
    }

    /// Drops a collection that is known by its URI alone, so that the next `select` makes it anew.
    pub fn forget(&self, collection: &Collection) -> Result<()> {
        if !self.is_unnamed(collection) {
            return Err(Error::usage(format!(
                "{}: it is registered, so it stays; refresh it instead",
                collection.name
            )));
        }
        self.roster.write().unnamed.retain(|other| other.serial != collection.serial);
        collection.retire_updater();
        self.shared.pool.withdraw(collection.serial);
        self.shared.gc_thread.nudge();
        Ok(())
    }

    fn is_unnamed(&self, collection: &Collection) -> bool {
        self.roster.read().named.get(&collection.name).is_none_or(|named| named.serial != collection.serial)
    }

    /// A collection that is not served, made of its pins and its last snapshot. It never looks at a source.
    pub fn dormant(&self, stored: &StoredCollection) -> Result<Arc<Collection>> {
        let unsaved = Error::unavailable(format!(
            "{}: it is not mounted and has no last snapshot{}, so there is no `current`; name a pin, or mount it",
            stored.label,
            if stored.has_options { " with these options" } else { "" }
        ));
        let definition = Definition::new(Err(unsaved.clone()));
        let collection = Collection::new(
            &stored.label,
            false,
            (stored.scope.clone(), stored.key.clone()),
            definition,
            self.shared.clone(),
        );
        let current = collection.last_saved(stored)?.map(Arc::new);
        let mut state = collection.state.lock();
        (state.shown.current, state.shown.failure, state.closed) = (current, Some(Arc::new(unsaved)), true);
        drop(state);
        Ok(collection)
    }

    /// Removes the last snapshots in its scope that no collection uses now, and opens the collections with `preload`.
    pub fn start(&self) -> Result<()> {
        let (all, environment) = (self.all(), self.environment());
        let roots_of = |it: &Arc<Collection>| it.cache_roots(&settings_hash(&it.definition(), &environment));
        let wanted: Vec<_> = all.iter().flat_map(roots_of).collect();
        *self.saved_roots.lock() = wanted.iter().map(|root| self.store().use_root(root)).collect::<Result<_>>()?;
        drop_last_snapshots(self.store(), self.store().root_names_in(self.scope())?)?;
        self.shared.gc_thread.nudge();
        all.iter()
            .filter(|collection| collection.definition().preload)
            .for_each(|collection| collection.when_open(|| ()));
        Ok(())
    }

    pub(super) fn all(&self) -> Vec<Arc<Collection>> {
        let roster = self.roster.read();
        roster.named.values().chain(&roster.unnamed).cloned().collect()
    }

    /// Stops every collection, and gives each some time to save its snapshot.
    pub fn shut_down(&self) {
        const TIMEOUT: Duration = Duration::from_secs(10);
        self.shared.ending.store(true, Ordering::Relaxed);
        let updaters: Vec<_> =
            self.all().iter().filter_map(|collection| Some((collection.close()?, collection.clone()))).collect();
        let started = Instant::now();
        for (updater, collection) in updaters {
            // A capture may be stuck in a server or a command that will not answer.
            let timeout = if collection.state.lock().capturing { TIMEOUT / 10 } else { TIMEOUT };
            while !updater.is_finished() && started.elapsed() < timeout {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        // If this fails, the next small job only starts more slowly.
        let _ = self.store().update_saved_index();
    }
}

pub(super) fn new_named(name: &str, definition: Definition, shared: &Arc<Shared>) -> Arc<Collection> {
    Collection::new(name, true, (shared.scope.clone(), key_of_name(name)), definition, shared.clone())
}
