//! Turns file system events into the part of a source that must be scanned again.
//!
//! Every event is only a hint. Each directory is watched by itself, and so is each directory on the
//! way to a source, which is how a replaced root or a retargeted link is noticed.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use collectionfs_common::error::{Result, cause};
use collectionfs_common::files::{ExcludedPaths, Tracer, Volume};
use collectionfs_common::text::show_path;
use collectionfs_common::uri::file_path;
use parking_lot::Mutex;

use super::inbox::Inbox;
use super::watch_set::{ANY_ENTRY, EventFilter, WatchSet};
use crate::capture::{Draft, Scope, Watcher};
use crate::local::{Events, Listener};
use crate::resolve::{Environment, Name};
use crate::snapshot::LocalDependencies;
use crate::uri::CollectionUri;

/// Hard-linked files need a watch each. With more than this many the collection is polled, which leaves watches for the
/// user's other programs.
const MAX_FILE_WATCHES: usize = 8192;

/// The watches of one live collection.
pub struct Watch {
    excluded_paths: ExcludedPaths,
    /// The directory, catalog or archive, if it is local.
    source: Option<PathBuf>,
    filter: Arc<EventFilter>,
    /// Present while anything is watched.
    events: Option<Arc<Events>>,
    /// Why events cannot be relied on, so that the collection must be polled.
    pub polling_reason: Option<String>,
}

/// What a draft needs to be watched.
#[derive(Default)]
struct NeededWatches {
    /// For [`WatchSet::entries`].
    entries: HashSet<u64>,
    /// The directories to watch. True marks an essential one: without its watch, a member could change unseen.
    directories: HashMap<PathBuf, bool>,
    /// Files that can change through another name, with no event in their directory.
    files: HashSet<PathBuf>,
    /// For [`WatchSet::directories`].
    sources: HashMap<PathBuf, Vec<Name>>,
}

impl Watch {
    /// `is_polled` says that the user has set `poll`, so that nothing is watched.
    pub fn new(inbox: Arc<Inbox>, uri: &CollectionUri, environment: &Environment, is_polled: bool) -> Self {
        Self {
            excluded_paths: environment.excluded_paths.clone(),
            source: file_path(&uri.source),
            filter: Arc::new(EventFilter { watch_set: Mutex::default(), inbox }),
            events: None,
            polling_reason: is_polled.then(|| "`poll` is set".into()),
        }
    }

    fn needed(&self, draft: &Draft, scope: &Scope) -> Result<NeededWatches> {
        let (tracer, hasher) = (Tracer::new(&self.excluded_paths), self.filter.watch_set.lock().hasher.clone());
        let mut needed = NeededWatches::default();
        let mut follow = |path: &Path| {
            let (above, rest) = tracer.trace(path);
            for step in above.steps.iter().chain(&rest.steps) {
                if needed.entries.insert(hasher.hash_one(step.as_os_str()))
                    && let Some(parent) = step.parent()
                {
                    let holds_file =
                        *step == rest.target && Some(path) != self.source.as_deref().filter(|_| draft.is_directory());
                    *needed.directories.entry(parent.into()).or_default() |= holds_file;
                }
            }
        };
        let links = draft.links.iter().filter(|(name, _)| scope.covers(name)).map(|(_, link)| link);
        self.source
            .iter()
            .chain(links.chain(&draft.dependencies).map(|dependency| &dependency.path))
            .for_each(|path| follow(path));
        let (mut dependencies, mut hard_linked) = (LocalDependencies::default(), Vec::new());
        // A directory's own watch covers its plain files, so their pages need not be loaded.
        draft.select(
            scope,
            |totals| totals.dependent > 0 || !draft.is_directory(),
            |row| {
                dependencies.add(&row.provenance.dependencies);
                if !draft.is_directory() {
                    row.locator().path().inspect(|path| follow(path));
                }
                hard_linked.extend(row.locator().path().filter(|_| row.provenance.hard_linked).map(Path::to_owned));
            },
        )?;
        // If damage has lost some dependencies, the scan reads their members again, and they are watched after that.
        let (files, _) = dependencies.load(draft.rows.store())?;
        for file in files {
            follow(&file.path);
            // A filter's input may be a directory, in which a new file matters too.
            if file.fingerprint.is_some() && !self.excluded_paths.is_excluded(&file.path) && file.path.is_dir() {
                follow(&file.path.join(ANY_ENTRY));
            }
        }
        needed.files = hard_linked.iter().map(|path| tracer.trace(path).1.target).collect();
        for directory in draft.directories.values() {
            needed.sources.entry(directory.canonical.clone()).or_default().push(directory.name.clone());
            // It is not essential: a directory that cannot be watched cannot be read either, and the watch on its
            // parent reports when that changes.
            if scope.covers(&directory.name) {
                needed.directories.entry(directory.canonical.clone()).or_default();
            }
        }
        Ok(needed)
    }

    /// The files among `needed` that are mount points, as a container's configuration files are.
    fn bind_mounted(&self, events: &Events, needed: &NeededWatches) -> Vec<PathBuf> {
        let hasher = self.filter.watch_set.lock().hasher.clone();
        let matters = |point: &Path| {
            needed.entries.contains(&hasher.hash_one(point.as_os_str()))
                || point.parent().is_some_and(|parent| needed.sources.contains_key(parent))
        };
        let mut points = events.mount_points();
        points.retain(|point| matters(point) && !self.excluded_paths.is_excluded(point) && point.is_file());
        points
    }

    /// Adds the watches that are missing, and returns whether there were any. If `needed` is for the `whole` source, all
    /// other watches are removed. The error is the reason why the source must be polled instead.
    fn extend(&mut self, mut needed: NeededWatches, whole: bool) -> Result<bool, String> {
        let events = self.events.insert(Events::shared().map_err(explain)?).clone();
        self.catch_up(&events);
        let bind_mounted = self.bind_mounted(&events, &needed);
        needed.files.extend(bind_mounted.iter().cloned());

        let mut watch_set = self.filter.watch_set.lock();
        let new_entries = !needed.entries.is_subset(&watch_set.entries);
        watch_set.directories = needed.sources;
        if whole {
            watch_set.watched.retain(|path, _| needed.directories.contains_key(path) || needed.files.contains(path));
            (watch_set.entries, watch_set.file_watches) = (needed.entries, needed.files.len());
        } else {
            watch_set.entries.extend(needed.entries);
            watch_set.file_watches += needed.files.iter().filter(|file| !watch_set.watched.contains_key(*file)).count();
        }
        if watch_set.file_watches > MAX_FILE_WATCHES {
            return Err(format!("more than {MAX_FILE_WATCHES} members are hard links"));
        }
        let renew = whole && std::mem::take(&mut watch_set.has_lost_events);
        let mut added: HashMap<_, _> =
            needed.files.into_iter().map(|file| (file, false)).chain(needed.directories).collect();
        added.retain(|path, _| renew || !watch_set.watched.contains_key(path));
        drop(watch_set);

        for (path, is_essential) in &mut added {
            *is_essential |= bind_mounted.contains(path);
        }
        Ok(self.add(&events, added)? || new_entries)
    }

    /// Watches each path, and returns whether any could be watched. It is an error if an essential one cannot be.
    fn add(&self, events: &Arc<Events>, wanted: HashMap<PathBuf, bool>) -> Result<bool, String> {
        if wanted.is_empty() {
            return Ok(false);
        }
        for (path, &is_essential) in &wanted {
            // No lock is held here, since any call on `path` waits while its server is away.
            let silent = Volume::at(path).and_then(Volume::silent);
            let mut watch_set = self.filter.watch_set.lock();
            if let Some(name) = silent.filter(|_| is_essential || watch_set.directories.contains_key(path)) {
                return Err(format!("{} is on {name}, which may not report changes", show_path(path)));
            }
            let subscription = events.subscribe(path, Arc::downgrade(&self.filter) as Weak<dyn Listener>);
            watch_set.watched.insert(path.clone(), subscription);
        }
        let Ok(failures) = events.watch(&Vec::from_iter(wanted.keys().map(PathBuf::as_path))) else {
            self.filter.on_overflow();
            return Ok(true);
        };
        let any_watched = failures.len() < wanted.len();
        for (path, error) in failures {
            // What is not there yet is seen from its parent when it comes.
            let is_missing = matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP));
            let is_optional = error.kind() == io::ErrorKind::PermissionDenied && wanted.get(&path) == Some(&false);
            if !is_missing && !is_optional {
                return Err(explain(error));
            }
            self.filter.watch_set.lock().watched.remove(&path);
        }
        Ok(any_watched)
    }

    /// Takes in the events so far. If they come faster than they can be read, everything is scanned instead.
    fn catch_up(&self, events: &Events) {
        if events.catch_up().is_err() {
            self.filter.on_overflow();
        }
    }

    fn stop(&mut self) {
        self.events = None;
        *self.filter.watch_set.lock() = WatchSet::default();
    }
}

impl Watcher for Watch {
    fn watch(&mut self, draft: &Draft, scope: &Scope) -> Result<bool> {
        if draft.stable || self.polling_reason.is_some() {
            self.stop();
            return Ok(false);
        }
        Ok(self.extend(self.needed(draft, scope)?, *scope == Scope::Everything).unwrap_or_else(|reason| {
            self.stop();
            self.polling_reason = Some(reason);
            true
        }))
    }

    fn changes(&mut self) -> Option<Scope> {
        self.catch_up(self.events.as_ref()?);
        Some(self.filter.inbox.take_changes())
    }
}

fn explain(error: io::Error) -> String {
    match error.raw_os_error() {
        Some(_) => format!("watching failed: {}", cause(&error)),
        None => cause(&error),
    }
}

#[cfg(test)]
mod tests {
    use collectionfs_common::uri::file_uri;
    use collectionfs_store::Store;

    use super::*;
    use crate::capture::{Capture, Progress, Trust};
    use crate::resolve::Session;

    #[test]
    fn changes_are_told_with_no_wait() {
        let directory = tempfile::tempdir().unwrap();
        let uri = &CollectionUri::parse(&file_uri(directory.path()), None).unwrap();
        let (environment, session, progress) = (&Environment::default(), &Session::default(), &Progress::default());
        let mut watch = Watch::new(Arc::default(), uri, environment, false);
        let (batch, trust) = (&Store::in_memory().batch(0), Trust::Strong);
        let capture = Capture { uri, environment, session, batch, is_dry_run: true, pool: None, progress, trust };
        capture.run(None, Scope::Everything, &mut watch).unwrap();
        for name in (0..200).map(|number| number.to_string()) {
            std::fs::write(directory.path().join(&name), "x").unwrap();
            assert_eq!(watch.changes(), Some(Scope::Paths([name.as_bytes().into()].into())));
        }
    }
}
