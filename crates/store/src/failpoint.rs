//! Lets tests stop a debug build at a chosen step. Release builds have none of this.

use std::sync::atomic::{AtomicU32, Ordering};

/// With `COLLECTIONFS_FAILPOINT=step` the process is killed here, and with `step@3` when it comes
/// here for the third time. With `panic:step` it panics, with `stall:step` the thread never goes on, and with
/// `stop:step` the process waits for `SIGCONT`.
#[inline]
pub fn reached(step: &str) {
    static VISITS: AtomicU32 = AtomicU32::new(0);
    if cfg!(debug_assertions)
        && let Ok(chosen) = std::env::var("COLLECTIONFS_FAILPOINT")
    {
        assert!(chosen.strip_prefix("panic:") != Some(step), "failpoint {step}");
        while chosen.strip_prefix("stall:") == Some(step) {
            log::info!("stalled at {step}");
            std::thread::park();
        }
        if chosen.strip_prefix("stop:") == Some(step) {
            let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::STOP);
            // Another thread may take the signal, and this one would run on for a moment.
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        let (chosen, visit) = chosen.split_once('@').unwrap_or((&chosen, "1"));
        if chosen == step && visit.parse() == Ok(VISITS.fetch_add(1, Ordering::Relaxed) + 1) {
            let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
        }
    }
}
