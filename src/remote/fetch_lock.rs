//! Lets jobs that start together share their requests: while one process fetches from a pack, the others wait for its
//! answer to reach the cache.
//!
//! The lock guards nothing, so nobody has to wait for it. Its holder keeps touching the file, and the others go ahead
//! as soon as that stops.

use std::fs::{File, TryLockError};
use std::time::{Duration, Instant, SystemTime};

use crate::local::with_ticker;

const HEARTBEAT: Duration = Duration::from_millis(200);
/// A holder that has not touched the file for this long is taken to be stopped.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// Does `fetch` with `file` locked, or without that if the lock cannot be had within `timeout`.
pub fn with_fetch_lock<T>(file: Option<File>, timeout: Duration, fetch: impl FnOnce() -> T) -> T {
    let Some(file) = file.filter(|file| lock(file, timeout)) else { return fetch() };
    let touch = || _ = file.set_modified(SystemTime::now());
    touch();
    with_ticker(HEARTBEAT, touch, fetch)
}

fn lock(file: &File, timeout: Duration) -> bool {
    let started = Instant::now();
    let silence = || file.metadata().ok()?.modified().ok()?.elapsed().ok();
    loop {
        match file.try_lock() {
            // A new holder needs a moment for its first touch.
            Err(TryLockError::WouldBlock) if started.elapsed() < HEARTBEAT.min(timeout) / 4 => {}
            Err(TryLockError::WouldBlock)
                if started.elapsed() < timeout && silence().is_some_and(|it| it < MAX_SILENCE) => {}
            locked => return locked.is_ok(),
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}
