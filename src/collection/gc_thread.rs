//! Collects the store's garbage unasked, shortly after there may be some.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_store::{Store, Thoroughness};

const DELAY: Duration = Duration::from_secs(1);
/// After a collection, the thread rests this many times as long as that took.
const PAUSE_FACTOR: u32 = 20;
/// Packs are closed this often, since one that another process has removed keeps its disk while it is open here.
const CLOSE_INTERVAL: Duration = Duration::from_secs(30);

/// A handle on the thread, which ends when this is dropped.
pub struct GcThread {
    nudge: SyncSender<()>,
    /// The most members that this process has captured or unpinned at once. A job that is much smaller than the store
    /// seldom collects, since that takes a pass over the whole store.
    members: Arc<AtomicU64>,
}

impl GcThread {
    pub fn start(store: &Arc<Store>) -> Result<Self> {
        let ((nudge, nudged), members) = (sync_channel(1), Arc::new(AtomicU64::new(0)));
        let (store, dealt_with) = (Arc::downgrade(store), members.clone());
        let thread = std::thread::Builder::new().name("gc".into()).spawn(move || {
            let (mut delay, mut last_failure, mut is_due) = (DELAY, None, false);
            loop {
                is_due = is_due || nudged.recv_timeout(CLOSE_INTERVAL) != Err(RecvTimeoutError::Timeout);
                let is_wanted = !is_due || rest(&nudged, delay);
                let Some(store) = store.upgrade().filter(|_| is_wanted) else { return };
                store.close_packs();
                if is_due {
                    let started = Instant::now();
                    let result = collect(&store, &dealt_with);
                    is_due = result == Ok(false);
                    if let Some(error) = result.as_ref().err().filter(|error| Some(*error) != last_failure.as_ref()) {
                        warn(error);
                    }
                    (delay, last_failure) = (DELAY.max(started.elapsed() * PAUSE_FACTOR), result.err());
                }
            }
        });
        thread.map_err(|error| Error::other(format!("cannot start a thread: {}", cause(&error))))?;
        Ok(Self { nudge, members })
    }

    /// Says that some object may have become garbage.
    pub fn nudge(&self) {
        let _ = self.nudge.try_send(());
    }

    /// Says that up to this many members may have become garbage.
    pub fn nudge_for(&self, members: u64) {
        self.members.fetch_max(members, Ordering::Relaxed);
        self.nudge();
    }

    /// Does the thread's work now, for a process that is about to end. It waits for no other process.
    pub fn collect_now(&self, store: &Arc<Store>) {
        collect(store, &self.members).err().iter().for_each(warn);
    }
}

fn warn(error: &Error) {
    log::warn!("cannot free garbage: {}", error.message());
}

/// False if another process or a capture was in the way.
fn collect(store: &Arc<Store>, members: &AtomicU64) -> Result<bool> {
    if !store.renew_temporary_roots()? {
        return Ok(false);
    } else if !store.is_worth_collecting(members.load(Ordering::Relaxed)) {
        return store.update_saved_index().map(|()| true);
    }
    Ok(store.try_collect_garbage(Thoroughness::Economical)?.is_some())
}

/// Waits for `delay`, so that one collection serves many nudges. False if the handle has been dropped.
fn rest(nudged: &Receiver<()>, delay: Duration) -> bool {
    let until = Instant::now() + delay;
    while let Some(left) = until.checked_duration_since(Instant::now()) {
        if nudged.recv_timeout(left) == Err(RecvTimeoutError::Disconnected) {
            return false;
        }
    }
    true
}
