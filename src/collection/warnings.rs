//! Telling a command how a collection's current snapshot is older, or less, than its source.

use collectionfs_common::text::{count, show_age};

use super::shared::Warn;
use super::state::{Collection, Following};
use crate::snapshot::Snapshot;
use crate::uri::OnError;

impl Collection {
    /// Waits until a live collection has taken in every change made before this call, and then warns of whatever its
    /// snapshot still lacks.
    pub fn catch_up(&self, warn: Warn<'_>) {
        let state = self.state.lock();
        let is_live = state.following != Following::No;
        drop(state);
        if is_live {
            let _ = self.inbox.ask_to_catch_up().recv();
        }
        self.report_age(warn);
        self.report_missing_members(warn);
    }

    /// Repeats for a command what the daemon has logged about the snapshot that it has just taken.
    pub fn report_shortfalls(&self, warn: Warn<'_>) {
        let warnings = self.state.lock().warnings.clone();
        warnings.iter().for_each(|warning| warn(format!("{}: {warning}", self.name)));
        self.report_missing_members(warn);
    }

    fn report_age(&self, warn: Warn<'_>) {
        let (shown, name) = (self.shown(), &self.name);
        let Some(age) = shown.current.map(|current| show_age(current.taken.age())) else { return };
        if self.is_closed() {
            warn(format!("{name}: using the snapshot that was saved {age} ago; the source was not read"));
        } else if let Some(failure) = shown.failure {
            warn(format!("{name}: using the snapshot of {age} ago, because the newest attempt failed: {failure}"));
        }
    }

    /// Warns if a snapshot lacks files of its source, unless `on-error=ignore` asked for silence.
    pub fn report_left_out(&self, snapshot: &Snapshot, warn: Warn<'_>) {
        let is_quiet = self.definition().uri.as_ref().is_ok_and(|uri| uri.options.on_error == OnError::Ignore)
            || snapshot.about.options.iter().any(|(keyword, value)| keyword == "on-error" && value == "ignore");
        if let (left_out @ 1.., false) = (snapshot.problem_count(), is_quiet) {
            let files = count(left_out, "file");
            warn(format!("{}: the snapshot leaves out {files}, which `.collection/errors` lists", self.name));
        }
    }

    fn report_missing_members(&self, warn: Warn<'_>) {
        self.current().iter().for_each(|current| self.report_left_out(current, warn));
        if !self.state.lock().settled {
            warn(format!("{}: {UNSETTLED}", self.name));
        }
    }
}

pub(super) const UNSETTLED: &str =
    "its sources kept changing while they were read, so the snapshot may mix two moments";
