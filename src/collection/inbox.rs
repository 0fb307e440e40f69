//! What a collection's updater is asked to do, and when changes have been quiet for long enough.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use collectionfs_common::error::Result;
use parking_lot::{Condvar, Mutex};

use crate::capture::{Scope, Trust};
use crate::snapshot::Snapshot;

/// A burst of changes is over after this much silence.
const QUIET_PERIOD: Duration = Duration::from_millis(25);
/// A burst that never ends is captured this long after it began.
const MAX_DELAY: Duration = Duration::from_millis(500);

pub struct RefreshRequest {
    pub trust: Trust,
    pub reply: Sender<Result<Arc<Snapshot>>>,
}

pub enum Task {
    Stop,
    Refresh(Vec<RefreshRequest>),
    Open,
    /// Take in every change so far. Dropping the senders then tells those who wait.
    CatchUp(Vec<Sender<()>>),
    /// Save the current snapshot now. Dropping the senders then tells those who wait.
    Save(Vec<Sender<()>>),
    Changed(Scope),
    /// The time that the updater gave to [`Inbox::next`] has come.
    Alarm,
    /// End the thread but not the collection. Another thread is started when there is more to do.
    Retire,
}

#[derive(Default)]
pub struct Inbox {
    pending: Mutex<Pending>,
    arrived: Condvar,
}

#[derive(Default)]
struct Pending {
    stop: bool,
    open: bool,
    retire: bool,
    refreshes: Vec<RefreshRequest>,
    catch_ups: Vec<Sender<()>>,
    saves: Vec<Sender<()>>,
    changed: Scope,
    /// When the first and the last of the pending changes came.
    burst: Option<(Instant, Instant)>,
    /// Files that were written in this burst and not closed since.
    unfinished: HashSet<PathBuf>,
}

/// What an event says of a file's writer.
pub enum Writing {
    Began(PathBuf),
    Ended(PathBuf),
    Unknown,
}

impl Inbox {
    fn update<T>(&self, write: impl FnOnce(&mut Pending) -> T) -> T {
        let result = write(&mut self.pending.lock());
        self.arrived.notify_one();
        result
    }

    pub fn stop(&self) {
        self.update(|pending| {
            pending.stop = true;
            pending.refreshes.clear();
            pending.catch_ups.clear();
            pending.saves.clear();
        });
    }

    pub fn ask_to_open(&self) {
        self.update(|pending| pending.open = true);
    }

    pub fn ask_to_retire(&self) {
        self.update(|pending| pending.retire = true);
    }

    /// The channel is closed with no answer if the updater stops.
    pub fn ask_to_refresh(&self, trust: Trust) -> Receiver<Result<Arc<Snapshot>>> {
        let (reply, answer) = channel();
        self.update(|pending| pending.refreshes.extend((!pending.stop).then_some(RefreshRequest { trust, reply })));
        answer
    }

    /// The channel is closed when every change so far has been published, or has failed.
    pub fn ask_to_catch_up(&self) -> Receiver<()> {
        let (done, wait) = channel();
        self.update(|pending| pending.catch_ups.extend((!pending.stop).then_some(done)));
        wait
    }

    /// The channel is closed when the snapshot has been saved.
    pub fn ask_to_save(&self) -> Receiver<()> {
        let (done, wait) = channel();
        self.update(|pending| pending.saves.extend((!pending.stop).then_some(done)));
        wait
    }

    pub fn take_refreshes(&self) -> Vec<RefreshRequest> {
        std::mem::take(&mut self.pending.lock().refreshes)
    }

    /// Adds to the changes that the updater will scan once they pause.
    pub fn note_change(&self, scope: Scope, writing: Writing) {
        let (mut pending, now) = (self.pending.lock(), Instant::now());
        pending.changed.merge(scope);
        let finished = match writing {
            Writing::Began(path) => {
                pending.unfinished.insert(path);
                false
            }
            Writing::Ended(path) => pending.unfinished.remove(&path),
            Writing::Unknown => false,
        };
        // Other events can only make the deadline later, so the updater need not wake before the one that it has.
        if pending.burst.is_none() || finished {
            self.arrived.notify_one();
        }
        pending.burst = Some((pending.burst.map_or(now, |(first, _)| first), now));
    }

    pub fn take_changes(&self) -> Scope {
        self.pending.lock().take_changes()
    }

    /// Waits for the next task. Changes wait until `not_before`, however old they are.
    pub fn next(&self, alarm: Option<Instant>, not_before: Instant) -> Task {
        let mut pending = self.pending.lock();
        loop {
            let now = Instant::now();
            let due = pending.burst.map(|(first, last)| match pending.unfinished.is_empty() {
                true => (last + QUIET_PERIOD).min(first + MAX_DELAY).max(not_before),
                false => (first + MAX_DELAY).max(not_before),
            });
            if pending.stop {
                return Task::Stop;
            } else if !pending.refreshes.is_empty() {
                return Task::Refresh(std::mem::take(&mut pending.refreshes));
            } else if !pending.catch_ups.is_empty() {
                return Task::CatchUp(std::mem::take(&mut pending.catch_ups));
            } else if !pending.saves.is_empty() {
                return Task::Save(std::mem::take(&mut pending.saves));
            } else if std::mem::take(&mut pending.open) {
                return Task::Open;
            } else if std::mem::take(&mut pending.retire) {
                return Task::Retire;
            } else if alarm.is_some_and(|alarm| alarm <= now) {
                return Task::Alarm;
            } else if due.is_some_and(|due| due <= now) {
                return Task::Changed(pending.take_changes());
            }
            match due.into_iter().chain(alarm).min() {
                Some(moment) => _ = self.arrived.wait_until(&mut pending, moment),
                None => self.arrived.wait(&mut pending),
            }
        }
    }
}

impl Pending {
    fn take_changes(&mut self) -> Scope {
        self.burst = None;
        self.unfinished = HashSet::new();
        std::mem::take(&mut self.changed)
    }
}
