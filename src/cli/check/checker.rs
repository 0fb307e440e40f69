//! Checks one collection, once or after each change.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::Store;

use super::named_files::NamedFiles;
use super::only;
use super::report::{CheckReport, Checked};
use crate::capture::{Capture, Captured, Draft, Progress, Scope, Trust, Unwatched};
use crate::cli::progress::Bar;
use crate::collection::stores::StoreAddress;
use crate::collection::{CheckCache, Follower, check_is_kept};
use crate::config::Definition;
use crate::resolve::{Environment, Session};
use crate::snapshot::RowTotals;
use crate::uri::CollectionUri;

/// What the command line asks of every collection.
pub struct Settings {
    pub environment: Environment,
    pub only: Option<NamedFiles>,
    pub is_strict: bool,
    pub is_cached: bool,
    /// The store of the cache and of pins, unless that is the default one.
    pub store: Option<StoreAddress>,
    /// The names of the configuration's collections.
    pub configured: BTreeSet<String>,
}

pub struct Checker<'a> {
    name: String,
    definition: Definition,
    settings: &'a Settings,
    session: Session,
    /// The last scan, which the next one starts from.
    draft: Option<Draft>,
    /// The cache's store, or else one in memory.
    store: Arc<Store>,
    cache: Option<CheckCache>,
    /// The warnings about the kept snapshot that the collection serves, if it does.
    pin_warnings: Vec<String>,
}

impl<'a> Checker<'a> {
    pub fn new(name: String, definition: Definition, settings: &'a Settings) -> Self {
        let (store, session) = (Store::in_memory(), Session::default());
        Self { name, definition, settings, session, draft: None, store, cache: None, pin_warnings: Vec::new() }
    }

    pub fn check_once(&mut self) -> CheckReport {
        let checked = self.open().and_then(|uri| uri.map(|uri| self.check(&uri)).transpose());
        self.save();
        self.report(checked)
    }

    /// Gives a report at once, and another after each change to a member or a finding, until `deliver` returns false.
    pub fn follow(mut self, deliver: impl Fn(Arc<CheckReport>) -> bool) {
        let mut uri = match self.open() {
            Ok(Some(uri)) => uri,
            no_source => {
                deliver(Arc::new(self.report(no_source.map(|_| None))));
                return;
            }
        };
        let mut follower = Follower::new(&self.definition, &uri, &self.settings.environment);
        // A stable collection would not be watched.
        uri.options.stable = Some(false);
        let (mut scope, mut trust, mut last) = (Scope::Everything, Trust::Strong, None);
        loop {
            let (started, mut unsettled) = (Instant::now(), Scope::default());
            let checked = self.scan(&uri, trust, |capture, basis| {
                let Captured { draft, unsettled: still_changing, .. } =
                    capture.run(basis, scope, follower.watcher())?;
                unsettled = still_changing;
                Ok(draft)
            });
            let outcome = checked.as_ref().map(|_| unsettled).map_err(Error::clone);
            let now = (Arc::new(self.report(checked.map(Some))), self.draft.as_ref().map(|draft| draft.rows.clone()));
            if last.as_ref() != Some(&now) && !deliver(last.insert(now).0.clone()) {
                return;
            }
            self.save();
            (scope, trust) = follower.next_change(self.draft.as_ref(), outcome, started.elapsed());
        }
    }

    /// Loads the cache, if there is to be one. Gives `None` if the collection serves a kept snapshot, which need only exist.
    fn open(&mut self) -> Result<Option<CollectionUri>> {
        let uri = self.definition.uri.as_ref().map_err(Error::clone)?;
        uri.options.validate()?;
        if let Some(label) = &self.definition.snapshot {
            let name = Some(self.name.as_str()).filter(|name| self.settings.configured.contains(*name));
            self.pin_warnings = check_is_kept(label, name, uri, self.settings.store.as_ref())?;
            return Ok(None);
        }
        if self.settings.is_cached {
            let cache = CheckCache::open(self.settings.store.as_ref(), &self.definition, &self.settings.environment)?;
            (self.store, self.draft) = (cache.store.clone(), cache.rows.clone().map(Draft::of_rows));
            self.cache = Some(cache);
        }
        Ok(Some(uri.clone()))
    }

    fn check(&mut self, uri: &CollectionUri) -> Result<Checked> {
        match (&self.cache, &self.settings.only) {
            (Some(_), _) => self.scan(uri, Trust::Strong, |capture, basis| capture.scan_once(basis)),
            (None, Some(files)) => self.with_capture(uri, Trust::Strong, |capture| only::check(capture, files)),
            (None, None) => self.scan(uri, Trust::Strong, |capture, basis| {
                capture.run(basis, Scope::Everything, &mut Unwatched).map(|captured| captured.draft)
            }),
        }
    }

    /// Replaces the draft by the one that `update` makes of it, and gives what was found in it.
    fn scan(
        &mut self,
        uri: &CollectionUri,
        trust: Trust,
        update: impl FnOnce(&Capture, Option<&Draft>) -> Result<Draft>,
    ) -> Result<Checked> {
        let (draft, checked) = self.with_capture(uri, trust, |capture| {
            let draft = update(capture, self.draft.as_ref())?;
            let checked = match &self.settings.only {
                Some(files) => only::select(&draft, uri, files)?,
                None => whole(capture, &draft)?,
            };
            Ok((draft, checked))
        })?;
        self.draft = Some(draft);
        Ok(checked)
    }

    fn with_capture<T>(
        &self,
        uri: &CollectionUri,
        trust: Trust,
        work: impl FnOnce(&Capture) -> Result<T>,
    ) -> Result<T> {
        let (environment, session, progress) = (&self.settings.environment, &self.session, &Progress::default());
        let batch = &self.store.batch(environment.limits.min_free);
        let capture = Capture { uri, environment, session, batch, is_dry_run: true, pool: None, progress, trust };
        let result = Bar::during(|| Some(progress.get()), || work(&capture))?;
        batch.commit().map(|()| result)
    }

    fn save(&mut self) {
        if let (Some(cache), Some(draft)) = (&mut self.cache, &self.draft) {
            cache.save(&draft.rows);
        }
    }

    fn report(&self, checked: Result<Option<Checked>>) -> CheckReport {
        CheckReport::new(&self.name, &self.definition, checked, &self.pin_warnings, self.settings.is_strict)
    }
}

fn whole(capture: &Capture, draft: &Draft) -> Result<Checked> {
    let mut checked = Checked::new(draft.layout, draft.stable, draft.warnings.iter().cloned());
    let has_diagnostics = |totals: &RowTotals| totals.dropped > 0 || totals.warnings > 0;
    draft.select(&Scope::Everything, has_diagnostics, |row| checked.add(row))?;
    checked.skipped = draft.skipped.values().cloned().collect();
    checked.totals = draft.rows.totals();
    checked.id = Some(capture.assemble(draft, None)?.id()?);
    Ok(checked)
}
