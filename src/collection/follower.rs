//! Waits for a source to change as a live collection does, for a caller that runs its own captures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::Result;

use super::inbox::{Inbox, Task, Writing};
use super::schedule::{ScanState, poll_pause};
use super::watch::Watch;
use crate::capture::{Draft, Scope, Trust, Watcher};
use crate::config::Definition;
use crate::resolve::Environment;
use crate::uri::CollectionUri;

pub struct Follower {
    inbox: Arc<Inbox>,
    watch: Watch,
    scan_state: ScanState,
    poll: Option<Duration>,
}

impl Follower {
    pub fn new(definition: &Definition, uri: &CollectionUri, environment: &Environment) -> Self {
        let inbox = Arc::<Inbox>::default();
        let watch = Watch::new(inbox.clone(), uri, environment, definition.poll.is_some());
        Self { inbox, watch, scan_state: ScanState::UpToDate, poll: definition.poll }
    }

    /// Each capture must be given this.
    pub fn watcher(&mut self) -> &mut dyn Watcher {
        &mut self.watch
    }

    /// Waits until another scan is due, and says what it must cover. `unsettled` is the result of the last capture,
    /// and `draft` that of the last one that succeeded.
    pub fn next_change(&mut self, draft: Option<&Draft>, unsettled: Result<Scope>, took: Duration) -> (Scope, Trust) {
        self.scan_state = self.scan_state.after(unsettled.as_ref().err(), draft);
        let is_behind = unsettled.is_err();
        if let Some(scope) = unsettled.ok().filter(|scope| !scope.is_empty()) {
            self.inbox.note_change(scope, Writing::Unknown);
        }
        let silent = draft.is_some_and(|draft| draft.silent);
        let poll =
            (silent || self.watch.polling_reason.is_some()).then(|| self.poll.unwrap_or(poll_pause(silent, took)));
        let pause = poll.into_iter().chain(self.scan_state.back_off(silent, took)).min();
        match self.inbox.next(pause.map(|pause| Instant::now() + pause), Instant::now()) {
            Task::Changed(scope) if !is_behind => (scope, Trust::Strong),
            Task::Alarm => (Scope::Everything, Trust::All),
            _ => (Scope::Everything, Trust::Strong),
        }
    }
}
