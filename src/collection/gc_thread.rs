//! Collects the store's garbage unasked, shortly after there may be some.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use collectionfs_store::{Store, Thoroughness};

const DELAY: Duration = Duration::from_secs(1);
/// After a collection, the gc thread rests this many times as long as that took.
const REST: u32 = 20;

/// A handle on the gc thread's thread, which ends when this is dropped.
pub struct GcThread(SyncSender<()>);

impl GcThread {
    pub fn start(store: &Arc<Store>) -> std::io::Result<Self> {
        let (nudge, nudged) = sync_channel(1);
        let store = Arc::downgrade(store);
        std::thread::Builder::new().name("gc".into()).spawn(move || {
            let (mut delay, mut last_failure) = (DELAY, None);
            while nudged.recv().is_ok() && rest(&nudged, delay) {
                let Some(store) = store.upgrade() else { return };
                let started = Instant::now();
                let failure = store.collect_garbage(Thoroughness::Economical).err();
                if let Some(error) = failure.as_ref().filter(|_| failure != last_failure) {
                    log::warn!("cannot free garbage: {}", error.message());
                }
                (delay, last_failure) = (DELAY.max(started.elapsed() * REST), failure);
            }
        })?;
        Ok(Self(nudge))
    }

    /// Says that something may have let go of an object.
    pub fn nudge(&self) {
        let _ = self.0.try_send(());
    }
}

/// Lets nudges gather for a while. False if the gc thread has been dropped.
fn rest(nudged: &Receiver<()>, delay: Duration) -> bool {
    let until = Instant::now() + delay;
    while let Some(left) = until.checked_duration_since(Instant::now()) {
        if nudged.recv_timeout(left) == Err(RecvTimeoutError::Disconnected) {
            return false;
        }
    }
    true
}
