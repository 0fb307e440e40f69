//! A collection, what it shows, and how one snapshot replaces another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::FileIdentity;
use collectionfs_common::text::one_line;
use collectionfs_store::root_name;
use parking_lot::{Condvar, Mutex};

use super::history::History;
use super::inbox::Inbox;
use super::journal::Entry;
use super::records::{CollectionEntries, CollectionRecord, Registration};
use super::roots::owner_of;
use super::shared::Shared;
use super::stores::StoreAddress;
use crate::capture::Progress;
use crate::config::Definition;
use crate::remote::ReadStats;
use crate::snapshot::{RootOwner, Snapshot, next_serial};

/// What readers of a collection see at one moment.
#[derive(Clone, Default)]
pub struct Shown {
    pub current: Option<Arc<Snapshot>>,
    /// The snapshot that will be current in a moment. What it changes must not be cached.
    pub incoming: Option<Arc<Snapshot>>,
    /// Why the last capture failed, unless one has succeeded since.
    pub failure: Option<Arc<Error>>,
}

impl Shown {
    /// Whether looking into it may have to wait for a server.
    pub fn is_remote(&self) -> bool {
        self.current.iter().chain(&self.incoming).any(|snapshot| snapshot.is_remote())
    }

    /// The text of `.collection/errors`. If damage keeps the errors from being read, the damage is reported instead.
    pub fn errors(&self) -> Result<String> {
        let problems = match self.current.as_ref().map_or(Ok(Vec::new()), |snapshot| snapshot.problems()) {
            Err(error) if error.is_damage() => vec![one_line(&error.to_string())],
            problems => problems?.iter().map(ToString::to_string).collect(),
        };
        let failure = self.failure.iter().map(|failure| one_line(&failure.to_string()));
        Ok(problems.into_iter().chain(failure).map(|line| line + "\n").collect())
    }
}

/// How a collection learns of changes.
#[derive(Clone, Default, PartialEq)]
pub enum Following {
    #[default]
    No,
    Watching,
    /// With the reason why events cannot be used.
    Polling(String),
}

pub struct Collection {
    pub serial: u64,
    /// What messages call it.
    pub name: String,
    /// The scope of the store that has its roots.
    pub scope: String,
    /// What its roots are filed under in that scope.
    pub key: String,
    /// Whether `name` is from a configuration or from `register`, and not from its URI.
    is_named: bool,
    pub read_stats: Arc<ReadStats>,
    pub(super) progress: Progress,
    pub(super) shared: Arc<Shared>,
    pub(super) inbox: Arc<Inbox>,
    /// Every reader takes this lock, so nothing slow is done with it held.
    pub(super) state: Mutex<CollectionState>,
    /// Signalled when a snapshot has been published, a capture has failed, or the collection is closed.
    pub(super) published: Condvar,
    pub(super) updater: Mutex<Option<JoinHandle<()>>>,
}

pub(super) struct CollectionState {
    pub definition: Arc<Definition>,
    pub shown: Shown,
    /// Until then, a reader is told of the failure without a new attempt.
    pub retry_after: Option<Instant>,
    /// Readers that wait for the first snapshot.
    pub waiters: Vec<Box<dyn FnOnce() + Send>>,
    pub capturing: bool,
    /// The sources held still while the current snapshot was taken.
    pub settled: bool,
    /// The warnings of the last scan of the whole source.
    pub warnings: Vec<String>,
    pub following: Following,
    pub closed: bool,
    pub history: History,
    pub entries: CollectionEntries,
    /// The snapshot of each `run` that is under way in this collection.
    pub held: Vec<Arc<Snapshot>>,
    /// The pins whose roots have been read. They are kept so that a pin's directories keep their inodes. Each has the
    /// identity of its root's file, since another process may replace that.
    pub pins: BTreeMap<String, (FileIdentity, Arc<Snapshot>)>,
}

impl CollectionState {
    pub fn needs_opening(&self) -> bool {
        self.shown.current.is_none() && !self.closed && self.retry_after.is_none_or(|moment| Instant::now() >= moment)
    }
}

impl Collection {
    pub(super) fn new(
        name: &str,
        is_named: bool,
        (scope, key): (String, String),
        definition: Definition,
        shared: Arc<Shared>,
    ) -> Arc<Self> {
        let state = CollectionState {
            definition: Arc::new(definition),
            shown: Shown::default(),
            retry_after: None,
            waiters: Vec::new(),
            capturing: false,
            settled: true,
            warnings: Vec::new(),
            following: Following::default(),
            closed: false,
            history: History::default(),
            entries: CollectionEntries::default(),
            held: Vec::new(),
            pins: BTreeMap::new(),
        };
        Arc::new(Self {
            serial: next_serial(),
            name: name.to_owned(),
            scope,
            key,
            is_named,
            read_stats: Arc::default(),
            progress: Progress::default(),
            shared,
            inbox: Arc::default(),
            state: Mutex::new(state),
            published: Condvar::new(),
            updater: Mutex::default(),
        })
    }

    /// The name of one of its roots. `kind` says which sort, and ends in a dot.
    pub(super) fn root_name(&self, kind: &str, rest: &str) -> String {
        root_name(&self.scope, &format!("{kind}{}.{rest}", self.key))
    }

    pub fn definition(&self) -> Arc<Definition> {
        self.state.lock().definition.clone()
    }

    /// What is written in the collection's roots, so that commands can name it. `None` if its URI is invalid.
    pub(super) fn owner(&self) -> Option<RootOwner> {
        self.definition().uri.as_ref().ok().map(|uri| owner_of(self.is_named.then_some(&self.name), uri))
    }

    /// The store and the scope that have its roots.
    pub(super) fn address(&self) -> StoreAddress {
        StoreAddress::of(&self.shared.store, &self.scope)
    }

    pub fn shown(&self) -> Shown {
        self.state.lock().shown.clone()
    }

    pub fn current(&self) -> Option<Arc<Snapshot>> {
        self.state.lock().shown.current.clone()
    }

    /// Whether it serves a kept snapshot, by a URI that no `reload` can change.
    pub fn is_pinned_for_good(&self) -> bool {
        !self.is_named && self.definition().snapshot.is_some()
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Whether a reader must wait, through [`Collection::when_open`], before it has an answer.
    pub fn needs_opening(&self) -> bool {
        self.state.lock().needs_opening()
    }

    /// During a capture: the members done, and all of them.
    pub fn progress(&self) -> Option<(u64, u64)> {
        self.state.lock().capturing.then(|| self.progress.get())
    }

    pub(super) fn wake_waiters(&self) {
        let waiters = std::mem::take(&mut self.state.lock().waiters);
        waiters.into_iter().for_each(|then| then());
    }

    pub(super) fn closed(&self) -> Error {
        Error::unavailable(format!("{}: the collection was closed", self.name))
    }

    /// Records in the journal, if there is one, that it exists. `name` is `None` in a mount of one collection.
    pub(super) fn enter_journal(&self, name: Option<&str>, registration: Option<Registration>) {
        let record = CollectionRecord::Exists { serial: self.serial, name: name.map(str::to_owned), registration };
        self.state.lock().entries.exists = self.shared.journal.get().map(|journal| journal.record(&record));
    }

    pub(super) fn leave_journal(&self) {
        let _dropped_after_unlocking = std::mem::take(&mut self.state.lock().entries);
    }

    /// Records in the journal, if there is one, whether it follows its source.
    pub(super) fn journal_liveness(&self, is_live: bool) {
        let entry = &mut self.state.lock().entries.is_live;
        if entry.is_some() != is_live {
            let journal = self.shared.journal.get().filter(|_| is_live);
            *entry = journal.map(|journal| journal.record(&CollectionRecord::IsLive(self.serial)));
        }
    }

    pub(super) fn journal_current(&self, snapshot: &Arc<Snapshot>, settled: bool) -> Option<Entry> {
        let (journal, serial) = (self.shared.journal.get()?, self.serial);
        Some(journal.record_with(&CollectionRecord::Shows { serial, settled }, serial, snapshot))
    }

    /// Makes `new` current for every reader at the same moment.
    pub(super) fn publish(&self, mut new: Snapshot, settled: bool) -> Result<Arc<Snapshot>> {
        let (observers, old) = (self.shared.observers(), self.current());
        let changes = old.as_ref().map(|old| new.succeed(old)).transpose()?;
        let new = Arc::new(new);
        self.shared.journal.get().inspect(|journal| journal.sync_store());
        if let Some(changes) = &changes {
            log::debug!("{}: publishing {} changed members", self.name, changes.members.len());
            self.state.lock().shown.incoming = Some(new.clone());
            observers.iter().for_each(|observer| observer.replacing(self.serial, changes));
        }
        let mut history = self.state.lock().history.clone();
        if let (Some(old), Some(changes)) = (&old, &changes) {
            history.record(old, &new, &changes.members);
        }
        let shows = self.journal_current(&new, settled);
        let mut state = self.state.lock();
        (state.shown, state.settled) = (Shown { current: Some(new.clone()), incoming: None, failure: None }, settled);
        state.entries.shows = shows;
        let _freed_after_unlocking = std::mem::replace(&mut state.history, history);
        drop(state);
        // A waiting reader holds a lock in the kernel that an observer may need.
        self.wake_waiters();
        observers.iter().for_each(|observer| observer.replaced(self.serial, changes.as_ref()));
        self.published.notify_all();
        Ok(new)
    }
}
