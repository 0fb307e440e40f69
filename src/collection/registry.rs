//! The available collections of one mount or context, and what they share.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result, tally};
use collectionfs_common::files::{DaemonThreads, ExcludedPaths};
use collectionfs_store::{Guard, RootInUse, Store, Thoroughness};
use parking_lot::{Mutex, RwLock};

use super::gc_thread::GcThread;
use super::journal::{Entry, Journal};
use super::pool::DocumentPool;
use super::records::{CollectionRecord, ConfigRecord, Registration};
use super::roots::{StoredCollection, key_of_name, key_of_source};
use super::saved::{drop_last_snapshots, drop_older, settings_hash};
use super::shared::{Observer, Shared, Warn};
use super::state::Collection;
use crate::capture::{Capture, Progress, Trust};
use crate::config::{Config, Definition, check_name, no_such_collection};
use crate::remote::{ExtentCache, RemoteResolver};
use crate::resolve::{Environment, Name, Resolver, Session};
use crate::snapshot::{Document, Locator, OptionsHash};
use crate::uri;

pub struct Registry {
    pub(super) shared: Arc<Shared>,
    roster: RwLock<CollectionRoster>,
    /// Held through a change to the roster, which takes several steps.
    changing: Mutex<()>,
    /// Keeps `gc` from dropping the last snapshots of collections that have not been opened yet.
    saved_roots: Mutex<Vec<RootInUse>>,
}

#[derive(Default)]
struct CollectionRoster {
    config: Config,
    config_entry: Option<Entry>,
    /// The configured and the registered ones.
    named: BTreeMap<String, Arc<Collection>>,
    /// The collections that are known by their URI alone.
    unnamed: Vec<Arc<Collection>>,
}

/// The environment in which a configuration's collections are resolved. `shared` says that other users can enter.
pub fn environment(config: &Config, excluded_paths: ExcludedPaths, shared: bool) -> Environment {
    let resolvers =
        config.resolvers.iter().map(|(scheme, it)| (scheme.clone(), Arc::new(it.clone()) as Arc<dyn Resolver>));
    let environment = Environment {
        base: config.base.clone(),
        limits: config.limits.clone(),
        allow: config.allow.clone(),
        copies: config.copies.clone(),
        headers: config.headers.clone(),
        resolvers: resolvers.collect(),
        remotes: None,
        excluded_paths,
        shared,
    };
    with_remote_cache(environment, Arc::default())
}

/// The environment with a resolver of remotes that keeps what it fetches in `cache`.
fn with_remote_cache(environment: Environment, cache: Arc<ExtentCache>) -> Environment {
    let resolver = RemoteResolver::new(Environment { remotes: None, ..environment.clone() }, cache);
    Environment { remotes: Some(Arc::new(resolver)), ..environment }
}

impl Registry {
    /// No collection is opened until it is asked for.
    pub fn new(store: Arc<Store>, scope: &str, config: Config, environment: Environment) -> Result<Arc<Self>> {
        let remote_cache = Arc::new(ExtentCache::in_store(&store));
        let environment = with_remote_cache(environment, remote_cache.clone());
        let shared = Arc::new(Shared {
            gc_thread: GcThread::start(&store)
                .map_err(|error| Error::other(format!("cannot start a thread: {error}")))?,
            daemon_threads: DaemonThreads::new(&store.anchor().join(".")),
            remote_cache,
            store,
            scope: scope.into(),
            is_mounted: AtomicBool::new(false),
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
            .map(|(name, definition)| (name.clone(), named(name, definition.clone(), &shared)));
        let roster = CollectionRoster { named: named.collect(), config, ..CollectionRoster::default() };
        Ok(Arc::new(Self {
            shared,
            roster: RwLock::new(roster),
            changing: Mutex::default(),
            saved_roots: Mutex::default(),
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
        self.shared.is_mounted.swap(is_mounted, Ordering::SeqCst) != is_mounted
    }

    /// What the pins of its scope lack, as far as is known without reading members.
    pub fn pin_damage(&self) -> Option<Error> {
        let mut pins = self.store().root_names_in(self.scope()).ok()?;
        pins.retain(|root| collectionfs_store::is_pin(root));
        self.store().pin_damage(pins)
    }

    /// The bytes in the store, with what it has cached of remotes.
    pub fn stored_bytes(&self) -> u64 {
        let _ = self.store().find_packs();
        self.store().size() + self.shared.remote_cache.size()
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

    /// Says that something may have let go of an object.
    pub fn nudge_gc_thread(&self) {
        self.shared.gc_thread.nudge();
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

    /// Lets a stable collection that is known by its URI alone keep no more than its snapshot, since a context may be
    /// asked for any number of those. Its thread ends, and only the latest few stay saved.
    pub fn put_to_rest(&self, collection: &Collection) {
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
        self.nudge_gc_thread();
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

    /// Adds a collection. It is resolved first, so that a mistake shows at once and adds nothing.
    pub fn register(&self, name: &str, uri: &str, options: &[uri::Override], warn: Warn<'_>) -> Result<()> {
        check_name(name)?;
        let taken = || Error::other(format!("there is a collection `{name}` already; unregister it first"));
        if self.get(name).is_ok() {
            return Err(taken());
        }
        let (_, definition) = self.roster.read().config.select_with(Some(uri), options)?;
        let config = ConfigRecord(self.roster.read().config.text.clone());
        let parsed = definition.uri.as_ref().map_err(|error| error.clone().at(name))?;
        let resolve = || crate::resolve::resolve(parsed, &self.environment(), &Session::default(), None);
        let resolved = parsed.options.validate().and_then(|()| resolve()).map_err(|error| error.at(name))?;
        parsed.warnings.iter().chain(&tally(&resolved.warnings)).for_each(|line| warn(format!("{name}: {line}")));
        let _one_at_a_time = self.changing.lock();
        if self.get(name).is_ok() {
            return Err(taken());
        }
        self.add_registered(name, definition, Registration { uri: uri.into(), options: options.into(), config });
        self.announce([name]);
        Ok(())
    }

    pub(super) fn add_registered(&self, name: &str, definition: Definition, registration: Registration) {
        let collection = named(name, definition, &self.shared);
        collection.enter_journal(Some(name), Some(registration));
        self.roster.write().named.insert(name.to_owned(), collection);
    }

    pub fn unregister(&self, name: &str) -> Result<()> {
        let _one_at_a_time = self.changing.lock();
        let collection = self.get(name)?;
        refuse_if_held(&collection)?;
        self.roster.write().named.remove(name);
        collection.close();
        self.announce([name, ".default"]);
        Ok(())
    }

    /// Takes on a new configuration. Returns when the open collections that it changes have been
    /// captured again, with the failures among them.
    pub fn reload(&self, config: Config, warn: Warn<'_>) -> Result<Vec<Error>> {
        let one_at_a_time = self.changing.lock();
        let mut roster = self.roster.write();
        let dropped = |name: &&String| !config.collections.contains_key(*name);
        let removed: Vec<_> = roster
            .config
            .collections
            .keys()
            .filter(dropped)
            .filter_map(|name| roster.named.get(name))
            .cloned()
            .collect();
        removed.iter().try_for_each(|collection| refuse_if_held(collection))?;
        for (name, definition) in &config.collections {
            if roster.config.collections.get(name).is_none_or(|old| old.uri != definition.uri) {
                definition.uri.as_ref().map_err(|error| error.clone().at(name))?;
            }
        }

        if (&config.mountpoint, &config.store) != (&roster.config.mountpoint, &roster.config.store) {
            warn("a new `mountpoint` or `store` takes effect only at the next mount".into());
        }

        if config.supervise != roster.config.supervise {
            warn("a change of `supervise` takes effect only at the next mount".into());
        }

        let old = self.environment();
        let new = environment(&config, old.excluded_paths.clone(), old.shared);
        *self.shared.environment.write() = Arc::new(with_remote_cache(new, self.shared.remote_cache.clone()));
        let mut renamed = vec![".default".to_owned()];
        for collection in &removed {
            roster.named.remove(&collection.name);
            renamed.push(collection.name.clone());
        }
        let (mut refreshes, mut outdated) = (Vec::new(), Vec::new());
        for (name, definition) in &config.collections {
            let Some(collection) = roster.named.get(name) else {
                let added = named(name, definition.clone(), &self.shared);
                added.enter_journal(Some(name), None);
                roster.named.insert(name.clone(), added);
                renamed.push(name.clone());
                continue;
            };
            let mut state = collection.state.lock();
            let changed = !state.definition.gives_the_same_as(definition) || old.copies != config.copies;
            (state.definition, state.retry_after) = (Arc::new(definition.clone()), None);
            let in_use = state.shown.current.is_some() || state.capturing;
            drop(state);
            let journal = self.journal().filter(|_| changed && in_use);
            outdated.extend(journal.map(|journal| journal.record(&CollectionRecord::IsOutdated(collection.serial))));
            refreshes.extend((changed && in_use).then(|| (collection.clone(), collection.begin_refresh(false))));
        }
        roster.config_entry = self.journal().map(|journal| journal.record(&ConfigRecord(config.text.clone())));
        roster.config = config;
        drop(roster);
        removed.iter().for_each(|collection| _ = collection.close());
        self.announce(renamed.iter().map(String::as_str));
        drop(one_at_a_time);
        self.start()?;
        let finished = refreshes.into_iter().map(|(it, finish)| finish().map(|_| it.report_shortfalls(warn)));
        Ok(finished.filter_map(Result::err).collect())
    }

    /// Lets go of what was saved for other collections than these, and starts to preload.
    pub fn start(&self) -> Result<()> {
        let (all, environment) = (self.all(), self.environment());
        let roots_of = |it: &Arc<Collection>| it.cache_roots(&settings_hash(&it.definition(), &environment));
        let wanted: Vec<_> = all.iter().flat_map(roots_of).collect();
        *self.saved_roots.lock() = wanted.iter().map(|root| self.store().use_root(root)).collect::<Result<_>>()?;
        drop_last_snapshots(self.store(), self.store().root_names_in(self.scope())?)?;
        self.nudge_gc_thread();
        all.iter()
            .filter(|collection| collection.definition().preload)
            .for_each(|collection| collection.when_open(|| ()));
        Ok(())
    }

    fn all(&self) -> Vec<Arc<Collection>> {
        let roster = self.roster.read();
        roster.named.values().chain(&roster.unnamed).cloned().collect()
    }

    fn announce<'a>(&self, names: impl IntoIterator<Item = &'a str>) {
        let observers = self.shared.observers();
        names.into_iter().for_each(|name| observers.iter().for_each(|observer| observer.renamed(name)));
    }

    /// The pooled document at a URI, with its name and a hold on its bytes. It is loaded and pooled if it is new.
    pub fn doc(&self, text: &str, warn: Warn<'_>) -> Result<(Name, Document, Vec<Guard>)> {
        let (environment, session, progress) = (&*self.environment(), &Session::default(), &Progress::default());
        let uri =
            &self.roster.read().config.filters.bind(uri::CollectionUri::parse(text, environment.base.as_ref())?)?;
        uri.options.validate()?;
        uri.warnings.iter().cloned().for_each(warn);
        session.begin(environment);
        let entry = session.entry_at(&uri.source, environment);
        let (locator, batch) = (Locator::of(&entry.origin), &self.store().batch(environment.limits.min_free));
        let load = || {
            let trust = Trust::Strong;
            let row = Capture { uri, environment, session, batch, is_dry_run: false, pool: None, progress, trust }
                .single(&entry)?;
            batch.commit()?;
            self.nudge_gc_thread();
            Ok(row)
        };
        let (row, hold) = self.shared.pool.ask(
            self.store(),
            OptionsHash::of(&uri.options),
            locator.key().unwrap_or_default(),
            load,
        )?;
        tally(&row.provenance.diagnostics).into_iter().for_each(warn);
        Ok((entry.name, row.outcome.map_err(|dropped| Error::unavailable(&dropped.error))?, hold))
    }

    /// Frees all that no process needs. Returns the bytes freed.
    pub fn collect_garbage(&self) -> Result<u64> {
        self.save_all();
        self.store().collect_garbage(Thoroughness::Complete)
    }

    /// Like [`Registry::collect_garbage`], but first lets go of the last snapshots that no process is using, in its
    /// scope or, if that is empty, in all. The cache of remotes goes too, unless the store has other users.
    pub fn collect_caches(&self) -> Result<u64> {
        let store = self.store();
        drop_last_snapshots(
            store,
            if self.scope().is_empty() { store.root_names()? } else { store.root_names_in(self.scope())? },
        )?;
        let freed = if store.has_other_users()? { 0 } else { self.shared.remote_cache.clear() };
        Ok(freed + self.collect_garbage()?)
    }

    /// A live collection's saved snapshot may lag behind, and hold what is no longer shown.
    fn save_all(&self) {
        self.all().iter().for_each(|collection| collection.save_now());
    }

    /// Takes note of what another process has done to the store.
    pub fn store_changed(&self) {
        self.all().iter().for_each(|collection| collection.recheck_pins());
        self.store().close_packs();
    }

    /// Lets go of all that it no longer needs, since another process is about to collect garbage.
    pub fn let_go(&self) -> Result<()> {
        self.save_all();
        self.store().renew_temporary_roots().map(drop)
    }

    pub fn has_unpinned(&self) -> bool {
        self.shared.has_unpinned.load(Ordering::Relaxed)
    }

    /// Frees garbage, for a process that ends before the gc thread would run.
    pub fn tidy(&self) {
        if let Err(error) = self.shared.gc_thread.collect_now(self.store()) {
            log::warn!("cannot free garbage: {}", error.message());
        }
    }

    /// Stops every collection, and gives each some time to save its snapshot.
    pub fn shut_down(&self) {
        const PATIENCE: Duration = Duration::from_secs(10);
        self.shared.ending.store(true, Ordering::Relaxed);
        let updaters: Vec<_> =
            self.all().iter().filter_map(|collection| Some((collection.close()?, collection.clone()))).collect();
        let started = Instant::now();
        for (updater, collection) in updaters {
            // A capture may be stuck in a server or a command that will not answer.
            let patience = if collection.state.lock().capturing { PATIENCE / 10 } else { PATIENCE };
            while !updater.is_finished() && started.elapsed() < patience {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        // Without it, the next small job would only be slow to start.
        let _ = self.store().update_saved_index();
    }
}

fn named(name: &str, definition: Definition, shared: &Arc<Shared>) -> Arc<Collection> {
    Collection::new(name, true, (shared.scope.clone(), key_of_name(name)), definition, shared.clone())
}

fn refuse_if_held(collection: &Collection) -> Result<()> {
    match collection.is_held() {
        true => Err(Error::other(format!(
            "{}: a `collectionfs run` holds it; remove it when that has ended",
            collection.name
        ))),
        false => Ok(()),
    }
}
