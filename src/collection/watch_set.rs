//! What one live collection has watched, and which part of its source must be scanned after an event.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::text::show_path;
use hashbrown::DefaultHashBuilder;
use parking_lot::Mutex;

use super::inbox::{Inbox, Writing};
use crate::capture::Scope;
use crate::local::{Event, Listener, Subscription};
use crate::resolve::Name;
use crate::snapshot::path::join;

/// Among `entries`, this name stands for every entry of its directory.
pub const ANY_ENTRY: &str = ".collectionfs-any-entry";

/// The paths whose events matter to a live collection.
#[derive(Default)]
pub struct WatchSet {
    /// For each source directory, by its canonical path, its paths in the collection.
    pub directories: HashMap<PathBuf, Vec<Name>>,
    /// Hashes of the other directory entries that matter. If one of them changes, the whole source is scanned.
    pub entries: HashSet<u64>,
    pub hasher: DefaultHashBuilder,
    pub watched: BTreeMap<PathBuf, Subscription>,
    pub file_watches: usize,
    /// Events were lost, so any watch may be missing, or be on an inode that its path no longer leads to.
    pub has_lost_events: bool,
}

impl WatchSet {
    /// What must be scanned again if `path` has changed.
    fn scope_of(&self, path: &Path) -> Scope {
        let matters = |entry: &Path| self.entries.contains(&self.hasher.hash_one(entry.as_os_str()));
        if matters(path) || matters(&path.with_file_name(ANY_ENTRY)) {
            return Scope::Everything;
        }
        let mut scope = Scope::default();
        if let (Some(parent), Some(name)) = (path.parent(), path.file_name()) {
            let directories = self.directories.get(parent).into_iter().flatten();
            directories.for_each(|directory| scope.add(join(directory, name.as_bytes()).into()));
        }
        scope
    }

    fn unwatch_from(&mut self, top: &Path) {
        let below = self.watched.range(top.to_owned()..).map(|(path, _)| path).take_while(|path| path.starts_with(top));
        below.cloned().collect::<Vec<_>>().iter().for_each(|gone| _ = self.watched.remove(gone));
    }
}

/// Passes the events that matter to a collection on to its inbox.
pub struct EventFilter {
    pub watch_set: Mutex<WatchSet>,
    pub inbox: Arc<Inbox>,
}

impl Listener for EventFilter {
    fn on_event(&self, path: &Path, event: Event) {
        let mut watch_set = self.watch_set.lock();
        if event.ends_watches() {
            watch_set.unwatch_from(path);
        }
        let scope = watch_set.scope_of(path);
        drop(watch_set);
        if scope.is_empty() {
            return;
        }
        let extent = if scope == Scope::Everything { "the whole source" } else { "that path" };
        log::debug!("event: {event:?} at {}; {extent} will be scanned", show_path(path));
        let writing = match event {
            Event::Written => Writing::Began(path.into()),
            Event::Closed | Event::Removed => Writing::Ended(path.into()),
            Event::Attributes | Event::Replaced => Writing::Unknown,
        };
        self.inbox.note_change(scope, writing);
    }

    fn on_overflow(&self) {
        self.watch_set.lock().has_lost_events = true;
        self.inbox.note_change(Scope::Everything, Writing::Unknown);
    }
}
