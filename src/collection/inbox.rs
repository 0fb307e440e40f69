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
const QUIET: Duration = Duration::from_millis(25);
/// A burst that never ends is captured this long after it began.
const PATIENCE: Duration = Duration::from_millis(500);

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
    /// The updater's own alarm has gone off.
    Alarm,
    /// End the thread but not the collection. Another thread is started when there is more to do.
    Retire,
}

#[derive(Default)]
pub struct Inbox {
    mail: Mutex<Mail>,
    arrived: Condvar,
}

#[derive(Default)]
struct Mail {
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
    fn post<T>(&self, write: impl FnOnce(&mut Mail) -> T) -> T {
        let result = write(&mut self.mail.lock());
        self.arrived.notify_one();
        result
    }

    pub fn stop(&self) {
        self.post(|mail| {
            mail.stop = true;
            mail.refreshes.clear();
            mail.catch_ups.clear();
            mail.saves.clear();
        });
    }

    pub fn ask_to_open(&self) {
        self.post(|mail| mail.open = true);
    }

    pub fn ask_to_retire(&self) {
        self.post(|mail| mail.retire = true);
    }

    /// The channel is closed with no answer if the updater stops.
    pub fn ask_to_refresh(&self, trust: Trust) -> Receiver<Result<Arc<Snapshot>>> {
        let (reply, answer) = channel();
        self.post(|mail| mail.refreshes.extend((!mail.stop).then_some(RefreshRequest { trust, reply })));
        answer
    }

    /// The channel is closed when every change so far has been published, or has failed.
    pub fn ask_to_catch_up(&self) -> Receiver<()> {
        let (done, wait) = channel();
        self.post(|mail| mail.catch_ups.extend((!mail.stop).then_some(done)));
        wait
    }

    /// The channel is closed when the snapshot has been saved.
    pub fn ask_to_save(&self) -> Receiver<()> {
        let (done, wait) = channel();
        self.post(|mail| mail.saves.extend((!mail.stop).then_some(done)));
        wait
    }

    pub fn take_refreshes(&self) -> Vec<RefreshRequest> {
        std::mem::take(&mut self.mail.lock().refreshes)
    }

    /// Adds to the changes that the updater will scan once they pause.
    pub fn note_change(&self, scope: Scope, writing: Writing) {
        let (mut mail, now) = (self.mail.lock(), Instant::now());
        mail.changed.merge(scope);
        let finished = match writing {
            Writing::Began(path) => {
                mail.unfinished.insert(path);
                false
            }
            Writing::Ended(path) => mail.unfinished.remove(&path),
            Writing::Unknown => false,
        };
        // Any other event only puts the deadline off, which the updater finds when it wakes.
        if mail.burst.is_none() || finished {
            self.arrived.notify_one();
        }
        mail.burst = Some((mail.burst.map_or(now, |(first, _)| first), now));
    }

    pub fn take_changes(&self) -> Scope {
        self.mail.lock().take_changes()
    }

    /// Waits for the next task. Changes wait until `not_before`, however old they are.
    pub fn next(&self, alarm: Option<Instant>, not_before: Instant) -> Task {
        let mut mail = self.mail.lock();
        loop {
            let now = Instant::now();
            let due = mail.burst.map(|(first, last)| match mail.unfinished.is_empty() {
                true => (last + QUIET).min(first + PATIENCE).max(not_before),
                false => (first + PATIENCE).max(not_before),
            });
            if mail.stop {
                return Task::Stop;
            } else if !mail.refreshes.is_empty() {
                return Task::Refresh(std::mem::take(&mut mail.refreshes));
            } else if !mail.catch_ups.is_empty() {
                return Task::CatchUp(std::mem::take(&mut mail.catch_ups));
            } else if !mail.saves.is_empty() {
                return Task::Save(std::mem::take(&mut mail.saves));
            } else if std::mem::take(&mut mail.open) {
                return Task::Open;
            } else if std::mem::take(&mut mail.retire) {
                return Task::Retire;
            } else if alarm.is_some_and(|alarm| alarm <= now) {
                return Task::Alarm;
            } else if due.is_some_and(|due| due <= now) {
                return Task::Changed(mail.take_changes());
            }
            match due.into_iter().chain(alarm).min() {
                Some(moment) => _ = self.arrived.wait_until(&mut mail, moment),
                None => self.arrived.wait(&mut mail),
            }
        }
    }
}

impl Mail {
    fn take_changes(&mut self) -> Scope {
        self.burst = None;
        self.unfinished = HashSet::new();
        std::mem::take(&mut self.changed)
    }
}
