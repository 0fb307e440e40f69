//! Scans a collection's sources until what was read is a state that they had at one moment.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Batch, Table};
use collectionfs_xml::{Confinement, Processor};
use rayon::prelude::*;

use super::context::{RowRequest, ScanContext, Trust};
use super::dependencies::DependencyChecker;
use super::draft::{Draft, Span};
use super::permission_check::PermissionCheck;
use super::progress::Progress;
use super::reader::MemberReader;
use super::recheck::{has_replaced_directory, stale_listings, stale_rows};
use super::row_maker::make_row;
use super::rows::{PoolLookup, RowsJob};
use super::scope::Scope;
use crate::local::{Bottleneck, PermissionMask, in_parallel};
use crate::resolve::{self, Entries, Entry, Environment, Name, Session};
use crate::snapshot::{About, Locator, OptionsHash, Row, Snapshot};
use crate::uri::{CollectionUri, OnError};

/// After this many scans the capture stops, and reports what is still changing.
const MAX_SCANS: u32 = 4;
/// The limit while directories are being replaced. To stop then would show a mixture of the old and the new one.
const MAX_TORN_SCANS: u32 = 32;

/// Tells a capture of changes, for a live collection.
pub trait Watcher {
    /// Starts to watch the files that `scope` of `draft` was made from. True if any of them was not watched before.
    fn watch(&mut self, draft: &Draft, scope: &Scope) -> Result<bool>;

    /// What has changed since the last call. `None` if the watcher cannot know.
    fn changes(&mut self) -> Option<Scope>;
}

/// The watcher of a collection that does not follow its source.
pub struct Unwatched;

impl Watcher for Unwatched {
    fn watch(&mut self, _: &Draft, _: &Scope) -> Result<bool> {
        Ok(false)
    }

    fn changes(&mut self) -> Option<Scope> {
        None
    }
}

/// What one capture works with.
pub struct Capture<'a> {
    pub uri: &'a CollectionUri,
    pub environment: &'a Environment,
    pub session: &'a Session,
    /// Takes the new bytes and pages. The caller commits it.
    pub batch: &'a Batch,
    /// Everything is read and processed, to find every error, but no bytes are kept.
    pub is_dry_run: bool,
    /// For a stable collection: finds a document that another has read already, so that the source is not read again.
    pub pool: Option<PoolLookup<'a>>,
    pub progress: &'a Progress,
    pub trust: Trust,
}

pub struct Captured {
    pub draft: Draft,
    /// The scopes of all the scans together.
    pub covered: Scope,
    /// What was still changing at the last scan. Empty if the draft is settled.
    pub unsettled: Scope,
}

impl Capture<'_> {
    /// Scans `scope`, and then whatever changed meanwhile, until the draft is settled or the limit is reached.
    /// Rows that are unchanged or outside `scope` are taken from `basis`.
    pub fn run(&self, basis: Option<&Draft>, mut scope: Scope, watcher: &mut dyn Watcher) -> Result<Captured> {
        let mut draft = basis.cloned().unwrap_or_else(|| Draft::of_rows(Table::new(self.batch.store(), None)));
        let (mut covered, mut trust, excluded_paths) = (Scope::default(), self.trust, &self.environment.excluded_paths);
        let mut scans = 0;
        loop {
            let rows_before = draft.rows.clone();
            (draft, scope) = self.scan(&draft, draft.fit(scope), trust, watcher)?;
            // If the scan found no change and needed no new watch, it has itself confirmed the previous rows.
            let is_confirmed = !watcher.watch(&draft, &scope)? && draft.rows == rows_before;
            let reported = watcher.changes();
            // A watcher reports the changes outside the scope. Without one, everything must be rechecked.
            let to_recheck = if reported.is_some() { &scope } else { &Scope::Everything };
            let mut unsettled = stale_listings(&draft, to_recheck, excluded_paths);
            if !is_confirmed {
                unsettled.merge(stale_rows(&draft, to_recheck, self.pool.filter(|_| draft.stable), excluded_paths)?);
            }
            unsettled.merge(reported.unwrap_or_default());
            scans += 1;
            log::debug!("scan {scans} of {scope}: {} rows; changed meanwhile: {unsettled}", draft.rows.len());
            covered.merge(scope);
            let is_torn = || scans < MAX_TORN_SCANS && has_replaced_directory(&draft, &unsettled);
            if unsettled.is_empty() || scans >= MAX_SCANS && !is_torn() {
                return Ok(Captured { covered: draft.fit(covered), draft, unsettled });
            }
            (scope, trust) = (unsettled, if trust == Trust::Nothing { Trust::Strong } else { trust });
        }
    }

    /// Scans everything, with no recheck. Each row is right for its own files as they were when it was made, but if the
    /// sources change meanwhile, the rows together may be of no one moment.
    pub fn scan_once(&self, basis: Option<&Draft>) -> Result<Draft> {
        let empty = Draft::of_rows(Table::new(self.batch.store(), None));
        self.scan(basis.unwrap_or(&empty), Scope::Everything, self.trust, &mut Unwatched).map(|(draft, _)| draft)
    }

    /// Loads one source by itself, as `doc` does.
    pub fn single(&self, entry: &Entry) -> Result<Row> {
        let entry = &if self.uri.options.processing.decompress { entry.clone().decompressed() } else { entry.clone() };
        let request = RowRequest { entry, locator: Locator::of(&entry.origin), previous: None };
        let make = |context: &ScanContext| Ok(make_row(context, &request)?.map(|row| row.into_owned()));
        self.with_context(None, false, self.trust, make)?.ok_or_else(|| Error::unavailable("it has gone"))
    }

    /// A row for each of some entries of a listing. `home` is the directory from which they may load other files.
    pub fn rows_of(&self, entries: &[Entry], home: Option<&Path>) -> Result<Vec<Row>> {
        self.progress.begin(entries.len() as u64);
        let rows = self.with_context(home, false, self.trust, |context| {
            let make = |entry: &Entry| {
                self.progress.advance()?;
                let request = RowRequest { entry, locator: Locator::of(&entry.origin), previous: None };
                Ok(make_row(context, &request)?.map(|row| row.into_owned()))
            };
            in_parallel(entries.len(), Bottleneck::Disk, || {
                entries.par_iter().map(make).filter_map(Result::transpose).collect()
            })
        })?;
        self.batch.flush().map(|()| rows)
    }

    /// Makes a snapshot of `draft`. An `earlier` snapshot saves work, and does not affect the result.
    pub fn assemble(&self, draft: &Draft, earlier: Option<&Snapshot>) -> Result<Snapshot> {
        let mut snapshot = draft.assemble(self.batch, self.keeps_bytes(), self.permission_mask().as_ref(), earlier)?;
        let source = Some(collectionfs_common::uri::show_without_query(&self.uri.source));
        let about = About { source, options: self.uri.options.recorded(), commit: draft.commit.clone(), message: None };
        snapshot.about = about.into();
        Ok(snapshot)
    }

    /// Present if other users can enter the mount.
    pub fn permission_check(&self) -> Option<PermissionCheck<'_>> {
        self.permission_mask().map(|mask| PermissionCheck::new(mask, self.batch.store()))
    }

    fn permission_mask(&self) -> Option<PermissionMask> {
        self.environment.shared.then(|| PermissionMask::new(&self.environment.excluded_paths))
    }

    fn keeps_bytes(&self) -> bool {
        self.uri.options.copy && !self.is_dry_run
    }

    /// One scan. Gives the new draft and the scope that was scanned, which may be wider than `scope`.
    fn scan(&self, basis: &Draft, scope: Scope, trust: Trust, watcher: &mut dyn Watcher) -> Result<(Draft, Scope)> {
        let options = &self.uri.options;
        let only: Option<Vec<Name>> = match &scope {
            Scope::Everything => None,
            Scope::Paths(paths) => Some(paths.iter().cloned().collect()),
        };
        let resolved = resolve::resolve(self.uri, self.environment, self.session, only.as_deref())?;
        let from_directory =
            resolved.home.is_some() && resolved.home == collectionfs_common::uri::file_path(&self.uri.source);
        if only.is_some() && !from_directory {
            // A file has taken the directory's place.
            return self.scan(basis, Scope::Everything, trust, watcher);
        }
        let top = resolved.home.clone().unwrap_or_default();
        let link_name = |path: &PathBuf| path.strip_prefix(&top).unwrap_or(path).as_os_str().as_bytes().into();
        let mut draft = Draft {
            rows: basis.rows.clone(),
            layout: resolved.layout(options),
            extension: options.processing.extension().map(str::to_owned),
            commit: resolved.commit.clone(),
            stable: resolved.is_stable(options),
            is_renamed: options.processing.decompress,
            silent: resolved.silent,
            public: resolved.public,
            warnings: resolved.warnings.into_iter().chain(options.warning_if_ineffective()).collect(),
            dependencies: resolved.dependencies,
            skipped: patched(&basis.skipped, &scope, resolved.skipped),
            directories: patched(
                &basis.directories,
                &scope,
                resolved.directories.into_iter().map(|it| (it.name.clone(), it)),
            ),
            links: patched(&basis.links, &scope, resolved.links.into_iter().map(|link| (link_name(&link.path), link))),
        };
        let shares_pages = only.is_some() || basis.rows.is_sound()?;
        if only.is_none() && shares_pages && !basis.rows.is_empty() {
            // With the watches set first, one pass is enough to find that nothing has changed.
            watcher.watch(&draft, &scope).or_else(|error| if error.is_damage() { Ok(true) } else { Err(error) })?;
        }
        let spans = basis.spans(&scope)?;
        draft.rows = self.with_context(resolved.home.as_deref(), from_directory, trust, |context| {
            self.make_rows(context, &resolved.entries, &draft, spans, shares_pages)
        })?;
        self.environment.limits.check_members(draft.rows.len() as usize)?;
        if only.is_some() && draft.rows.is_empty() {
            // Only a scan of everything can tell that a pattern matches nothing.
            draft.warnings.clone_from(&basis.warnings);
        }
        Ok((draft, scope))
    }

    fn make_rows(
        &self,
        context: &ScanContext,
        entries: &Entries,
        draft: &Draft,
        spans: Vec<Span>,
        shares_pages: bool,
    ) -> Result<Table<Row>> {
        let stops_at_bad_member =
            self.uri.options.on_error == OnError::Fail && !self.is_dry_run && !context.from_directory;
        let (pool, progress) = (self.pool.filter(|_| draft.stable), self.progress);
        RowsJob { context, entries, known: &draft.rows, shares_pages, pool, progress, stops_at_bad_member }.run(spans)
    }

    /// Calls `work` with the [`ScanContext`] for one scan. `home` is the directory from which members may load other
    /// files.
    pub(super) fn with_context<T>(
        &self,
        home: Option<&Path>,
        from_directory: bool,
        trust: Trust,
        work: impl FnOnce(&ScanContext) -> Result<T>,
    ) -> Result<T> {
        let (options, environment) = (&self.uri.options, self.environment);
        let allowed = home.map(Path::to_owned).into_iter().chain(environment.allow.iter().cloned()).collect();
        let confinement = Confinement {
            allowed,
            excluded_paths: environment.excluded_paths.clone(),
            copies: environment.copies.clone(),
        };
        let processor = &Processor::new(&options.processing, confinement, &environment.limits)
            .with_filter_processes(self.session.filter_processes.clone());
        let (batch, keeps_bytes, limits) = (self.batch, self.keeps_bytes(), &environment.limits);
        work(&ScanContext {
            reader: MemberReader { batch, keeps_bytes, options: &options.processing, processor, limits },
            copy: options.copy,
            options_hash: OptionsHash::of(options),
            from_directory,
            trust,
            permissions: self.permission_check(),
            dependencies: DependencyChecker::new(&environment.excluded_paths, batch.store()),
            source_files: Default::default(),
            now: Timestamp::now(),
        })
    }
}

/// `known` with what is in `scope` replaced by `fresh`.
fn patched<T: Clone>(
    known: &BTreeMap<Name, T>,
    scope: &Scope,
    fresh: impl IntoIterator<Item = (Name, T)>,
) -> BTreeMap<Name, T> {
    let kept = known.iter().filter(|(name, _)| !scope.covers(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).chain(fresh).collect()
}
