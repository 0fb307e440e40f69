//! Checks one collection, once or after each change.

use std::sync::Arc;
use std::time::Instant;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::Store;

use super::named_files::NamedFiles;
use super::only;
use super::report::{CheckReport, Checked};
use crate::capture::{Capture, Captured, Draft, Progress, Scope, Trust, Unwatched, Watcher};
use crate::cli::progress::Bar;
use crate::collection::Follower;
use crate::config::Definition;
use crate::resolve::{Environment, Session};
use crate::snapshot::RowTotals;
use crate::uri::CollectionUri;

pub struct Checker<'a> {
    name: String,
    definition: Definition,
    environment: &'a Environment,
    only: Option<&'a NamedFiles>,
    is_strict: bool,
    store: Arc<Store>,
    session: Session,
    progress: Progress,
    /// The last scan, which the next one starts from.
    draft: Option<Draft>,
}

impl<'a> Checker<'a> {
    pub fn new(
        name: String,
        definition: Definition,
        environment: &'a Environment,
        only: Option<&'a NamedFiles>,
        is_strict: bool,
    ) -> Self {
        let (store, session, progress) = (Store::in_memory(), Session::default(), Progress::default());
        Self { name, definition, environment, only, is_strict, store, session, progress, draft: None }
    }

    pub fn check_once(&mut self) -> CheckReport {
        let checked = self.source().and_then(|uri| match (uri, self.only) {
            (None, _) => Ok(None),
            (Some(uri), Some(files)) => self.with_capture(&uri, Trust::Strong, |it| only::check(it, files)).map(Some),
            (Some(uri), None) => self.scan(&uri, Scope::Everything, Trust::Strong, &mut Unwatched).map(|it| Some(it.0)),
        });
        self.report(checked)
    }

    /// Gives a report at once, and another after each change to a member or a finding, until `deliver` returns false.
    pub fn follow(mut self, deliver: impl Fn(Arc<CheckReport>) -> bool) {
        let Ok(Some(mut uri)) = self.source() else {
            deliver(Arc::new(self.check_once()));
            return;
        };
        let mut follower = Follower::new(&self.definition, &uri, self.environment);
        // A stable collection would not be watched.
        uri.options.stable = Some(false);
        let (mut scope, mut trust, mut last) = (Scope::Everything, Trust::Strong, None);
        loop {
            let started = Instant::now();
            let (checked, outcome) = match self.scan(&uri, scope, trust, follower.watcher()) {
                Ok((checked, unsettled)) => (Ok(Some(checked)), Ok(unsettled)),
                Err(error) => (Err(error.clone()), Err(error)),
            };
            let now = (Arc::new(self.report(checked)), self.draft.as_ref().map(|draft| draft.rows.clone()));
            if last.as_ref() != Some(&now) && !deliver(last.insert(now).0.clone()) {
                return;
            }
            (scope, trust) = follower.next_change(self.draft.as_ref(), outcome, started.elapsed());
        }
    }

    /// The collection's URI, or `None` if it serves a pin, and so has no source to check.
    fn source(&self) -> Result<Option<CollectionUri>> {
        let uri = self.definition.uri.as_ref().map_err(Error::clone)?;
        uri.options.validate()?;
        Ok(self.definition.snapshot.is_none().then(|| uri.clone()))
    }

    fn report(&self, checked: Result<Option<Checked>>) -> CheckReport {
        CheckReport::new(&self.name, &self.definition, checked, self.is_strict)
    }

    fn with_capture<T>(
        &self,
        uri: &CollectionUri,
        trust: Trust,
        work: impl FnOnce(&Capture) -> Result<T>,
    ) -> Result<T> {
        let Self { environment, session, progress, .. } = self;
        let batch = &self.store.batch(environment.limits.min_free);
        let capture = Capture { uri, environment, session, batch, is_dry_run: true, pool: None, progress, trust };
        let result = Bar::during(|| Some(progress.get()), || work(&capture))?;
        batch.commit()?;
        Ok(result)
    }

    /// Scans `scope` again. Gives what now holds for the whole collection, and the part that was still changing.
    fn scan(
        &mut self,
        uri: &CollectionUri,
        scope: Scope,
        trust: Trust,
        watcher: &mut dyn Watcher,
    ) -> Result<(Checked, Scope)> {
        let (draft, scanned) = self.with_capture(uri, trust, |capture| {
            let Captured { draft, unsettled, .. } = capture.run(self.draft.as_ref(), scope, watcher)?;
            let checked = match self.only {
                Some(files) => only::select(&draft, uri, files)?,
                None => whole(capture, &draft)?,
            };
            Ok((draft, (checked, unsettled)))
        })?;
        self.draft = Some(draft);
        Ok(scanned)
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
