//! What a daemon tells systemd. Nothing is sent unless systemd listens.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use collectionfs_common::limits::show_size;
use collectionfs_common::text::count;
use sd_notify::NotifyState;

use crate::daemon::setup::Setup;

static IS_ENABLED: AtomicBool = AtomicBool::new(false);

/// Turns notifications on. The daemon of a `run` leaves them off, since systemd's socket is then meant for the command.
pub fn enable() {
    IS_ENABLED.store(true, Ordering::Relaxed);
}

pub fn notify(states: &[NotifyState]) {
    if IS_ENABLED.load(Ordering::Relaxed) {
        let _ = sd_notify::notify(states);
    }
}

/// Asks systemd to wait this much longer for the start.
pub fn extend_timeout(time: Duration) {
    notify(&[NotifyState::ExtendTimeoutUsec(time.as_micros().try_into().unwrap_or(u32::MAX))]);
}

/// Tells systemd when a reload begins and ends.
pub fn while_reloading(reload: impl FnOnce()) {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
    reload();
    notify(&[NotifyState::Ready]);
}

/// The line that `systemctl status` shows.
pub fn status_line(setup: &Setup) -> String {
    let collections = setup.collections();
    let open: Vec<_> = collections.iter().filter_map(|collection| collection.current()).collect();
    let members = count(open.iter().map(|snapshot| snapshot.size().0).sum(), "member");
    let collections = count(collections.len() as u64, "collection");
    format!("{} of {collections} open, {members}, {} stored", open.len(), show_size(setup.registry.store().size()))
}
