//! Each collection's last snapshot, which is saved so that the next mount or job need not read everything again.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{Existing, Link, Root, RootInUse, Store, Table, is_pin, root_name, split_root_name};

use super::roots::{LAST, StoredCollection};
use super::state::Collection;
use crate::config::Definition;
use crate::resolve::Environment;
use crate::snapshot::{Row, Snapshot};
use crate::uri::Options;

/// Roots whose names start with this have the rows of a capture that gave no snapshot.
const DRAFT: &str = "draft.";
/// How long a live snapshot goes unsaved.
const DELAY: Duration = Duration::from_secs(1);
/// The next save waits this many times as long as the last one took.
const PAUSE_FACTOR: u32 = 10;

/// Removes those of these roots that are no pin, and that no process is using.
pub fn drop_last_snapshots(store: &Store, roots: impl IntoIterator<Item = String>) -> Result<()> {
    for root in roots.into_iter().filter(|root| !is_pin(root)) {
        if !store.is_root_in_use(&root)? {
            store.remove_root(&root)?;
        }
    }
    Ok(())
}

/// Removes the last snapshots in a scope, but for those of the collections with these `keys` and the `spared` newest others.
pub(super) fn drop_older(store: &Store, scope: &str, keys: &[String], spared: usize) -> Result<()> {
    let mut others = store.root_names_in(scope)?;
    others
        .retain(|root| !is_pin(root) && !keys.iter().any(|key| split_root_name(root).1.split('.').nth(1) == Some(key)));
    others.sort_by_cached_key(|root| Reverse(store.root_metadata(root).and_then(|found| found.modified().ok())));
    drop_last_snapshots(store, others.into_iter().skip(spared))
}

/// Keeps the rows of a draft under a root, until `gc` finds it unused. Their batch must have committed.
pub fn save_draft(root: &str, rows: &Table<Row>, min_free: u64) -> Result<()> {
    let payload = postcard::to_stdvec(&rows.top()).map_err(Error::other)?;
    let tables = Vec::from_iter(rows.top().map(|top| top.page));
    rows.store().write_root(root, &tables, &payload, min_free, Existing::Replace).map(drop)
}

/// The rows that [`save_draft`] kept.
pub fn load_draft(store: &Arc<Store>, root: &str) -> Result<Option<Table<Row>>> {
    let table = |root: Root| Some(Table::new(store, postcard::from_bytes::<Option<Link>>(&root.payload).ok()?));
    Ok(read_cache_root(store, root)?.and_then(table))
}

/// Reads a root that is no pin. Such a root is only a cache, so a damaged one counts as missing.
pub fn read_cache_root(store: &Store, root: &str) -> Result<Option<Root>> {
    store.read_root(root).or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
}

/// A hash of every setting that affects the members. A last snapshot's root ends in it, so that one that was made with
/// other settings is never reused.
pub fn settings_hash(definition: &Definition, environment: &Environment) -> String {
    let limits = &environment.limits;
    let uri = definition.uri.as_ref().ok();
    let source = uri.map(|uri| (collectionfs_common::uri::show_url(&uri.source), uri.options.recorded()));
    let bounds = [limits.parsed_size, limits.element_depth, limits.entity_expansion, limits.process_memory];
    let processing = uri.map(|uri| collectionfs_xml::results_version(&uri.options.processing, &environment.copies));
    let settings = (source, &environment.allow, environment.shared, bounds, &definition.resolver, processing);
    blake3::hash(format!("{settings:?}").as_bytes()).to_hex()[..16].to_owned()
}

impl Collection {
    /// Whether this is the collection that a command has named, with the options that it gave, if any.
    pub fn is_meant_by(&self, stored: &StoredCollection) -> bool {
        let has_the_options =
            || self.definition().uri.as_ref().is_ok_and(|uri| uri.options.recorded() == stored.options);
        (&self.scope, &self.key) == (&stored.scope, &stored.key) && (!stored.has_options || has_the_options())
    }

    /// The roots in which it saves its work, with these settings.
    pub(super) fn cache_roots(&self, settings: &str) -> [String; 2] {
        [LAST, DRAFT].map(|kind| self.root_name(kind, settings))
    }

    /// The newest last snapshot that was taken with the options that a command gave. If it gave none and there is no
    /// such snapshot, any options will do. Last snapshots are a cache, so a damaged one is left out.
    pub(super) fn last_saved(&self, stored: &StoredCollection) -> Result<Option<Snapshot>> {
        let (store, prefix, mut saved) = (&self.shared.store, self.root_name(LAST, ""), Vec::new());
        for root in store.root_names_in(&self.scope)? {
            let Some(settings) = root.strip_prefix(&prefix) else { continue };
            match Snapshot::load(store, &root, false) {
                Err(error) if error.is_damage() => log::warn!("{}", error.message()),
                loaded => {
                    saved.extend(loaded?.map(|snapshot| (stored.has_the_options_of(&snapshot, settings), snapshot)))
                }
            }
        }
        saved.retain(|(has_the_options, _)| *has_the_options || !stored.has_options);
        Ok(saved.into_iter().max_by_key(|(has_the_options, it)| (*has_the_options, it.taken)).map(|(_, it)| it))
    }
}

impl StoredCollection {
    pub fn with_any_options(&self) -> Self {
        Self { has_options: false, ..self.clone() }
    }

    /// The same collection, narrowed to the snapshots that were taken with the options of `definition`.
    pub fn with_options_of(self, definition: &Definition) -> Self {
        let Ok(uri) = &definition.uri else { return self };
        let (options, earlier_settings) = (uri.options.recorded(), crate::upgrade::format_2::settings_hashes(uri));
        let has_options = options != Options::default().recorded();
        Self { options, earlier_settings, has_options, snapshot: definition.snapshot.clone(), ..self }
    }

    fn has_the_options_of(&self, snapshot: &Snapshot, settings: &str) -> bool {
        match &snapshot.about.options[..] {
            [] => self.earlier_settings.iter().any(|it| it == settings),
            options => options == self.options,
        }
    }
}

/// What one collection has saved in the store, for one set of settings.
pub(super) struct LastSnapshot {
    collection: Arc<Collection>,
    pub settings: String,
    /// The snapshot that this process last loaded or saved.
    pub saved: Option<Snapshot>,
    /// When the current snapshot is to be saved, if it differs.
    pub due: Option<Instant>,
    took: Duration,
    _in_use: [RootInUse; 2],
}

impl LastSnapshot {
    /// Also gives the rows that the next scan can start from. A damaged root is removed, since the sources can give all
    /// that it had.
    pub fn load(collection: Arc<Collection>, settings: String) -> Result<(Self, Option<Table<Row>>)> {
        let (store, [last, draft]) = (&collection.shared.store, collection.cache_roots(&settings));
        let _in_use = [store.use_root(&last)?, store.use_root(&draft)?];
        let saved = match Snapshot::load(store, &last, false) {
            Err(error) if error.is_damage() => {
                log::warn!("{}: reading every source again, because {}", collection.name, error.message());
                store.remove_root(&last).map(|_| None)?
            }
            loaded => loaded?,
        };
        let rows = load_draft(store, &draft)?.or_else(|| saved.as_ref()?.draft_rows().cloned());
        let rows = rows.or_else(|| rows_of_another_scope(store, split_root_name(&last).1));
        Ok((Self { collection, settings, saved, due: None, took: Duration::ZERO, _in_use }, rows))
    }

    pub fn save_later(&mut self) {
        self.due = self.due.or(Some(Instant::now() + DELAY.max(self.took * PAUSE_FACTOR)));
    }

    /// Saves the snapshot now. A failure costs only time at the next mount, so it is a warning.
    pub fn save(&mut self, snapshot: &Snapshot) {
        let (shared, started) = (self.collection.shared.clone(), Instant::now());
        let [last, draft] = self.collection.cache_roots(&self.settings);
        // Another process with this scope may have saved a snapshot of its own meanwhile.
        let is_saved =
            Snapshot::load(&shared.store, &last, false).is_ok_and(|it| it.is_some_and(|it| it.is_same_as(snapshot)));
        let result = match is_saved {
            // The root is the same, but the scan may have repaired some of its objects.
            true => shared.store.sync(),
            false => {
                snapshot.save(&last, self.collection.owner().as_ref(), shared.min_free(), Existing::Replace).map(drop)
            }
        };
        (self.saved, self.due, self.took) = (Some(snapshot.clone()), None, started.elapsed());
        if let Err(error) = result.and_then(|()| shared.store.remove_root(&draft)) {
            log::warn!("{}: the next mount will read every source again: {error}", self.collection.name);
            // On a full disk, the old root would keep members that have gone, and so keep the disk full.
            self.remove();
        }
        shared.gc_thread.nudge();
    }

    /// Keeps the rows of a capture that failed, so that the next need not process the good members again.
    pub fn save_draft(&self, rows: &Table<Row>) {
        let [_, draft] = self.collection.cache_roots(&self.settings);
        if let Err(error) = save_draft(&draft, rows, self.collection.shared.min_free()) {
            log::debug!("{}: cannot save the work of a failed capture: {error}", self.collection.name);
        }
    }

    pub fn remove(&mut self) {
        self.saved = None;
        self.collection
            .cache_roots(&self.settings)
            .iter()
            .for_each(|root| _ = self.collection.shared.store.remove_root(root));
    }
}

/// The rows that another mount point or a `run` has saved for the same source and settings.
fn rows_of_another_scope(store: &Arc<Store>, file: &str) -> Option<Table<Row>> {
    let rows_in = |scope: String| Snapshot::load(store, &root_name(&scope, file), false).ok()??.draft_rows().cloned();
    store.scopes().ok()?.into_iter().find_map(rows_in)
}
