//! Waits for a source to change as a live collection does, for a caller that runs its own captures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::Result;
use collectionfs_common::uri::file_path;

use super::inbox::{Inbox, Task, Writing};
use super::standing::{Standing, poll_pause};
use super::watch::Watch;
use crate::capture::{Draft, Scope, Trust, Watcher};
use crate::config::Definition;
use crate::resolve::Environment;
use crate::uri::CollectionUri;

pub struct Follower {
    inbox: Arc<Inbox>,
    watch: Watch,
    standing: Standing,
    poll: Option<Duration>,
}

impl Follower {
    pub fn new(definition: &Definition, uri: &CollectionUri, environment: &Environment) -> Self {
        let (inbox, blind) = (Arc::<Inbox>::default(), definition.poll.map(|_| "`poll` is set".to_owned()));
        let watch = Watch::new(inbox.clone(), environment.excluded_paths.clone(), file_path(&uri.source), blind);
        Self { inbox, watch, standing: Standing::UpToDate, poll: definition.poll }
    }

    /// Each capture must be given this.
    pub fn watcher(&mut self) -> &mut dyn Watcher {
        &mut self.watch
    }

    /// Waits until another scan is due, and says what it must cover. `unsettled` is the result of the last capture,
    /// and `draft` that of the last one that succeeded.
    pub fn next_change(&mut self, draft: Option<&Draft>, unsettled: Result<Scope>, took: Duration) -> (Scope, Trust) {
        let attempts = self.standing.attempts().saturating_add(1);
        self.standing = match &unsettled {
            Err(error) => Standing::Behind { attempts, may_pass: error.may_pass() },
            Ok(_) if draft.is_some_and(|draft| draft.rows.totals().retries > 0) => Standing::Incomplete { attempts },
            Ok(_) => Standing::UpToDate,
        };
        let is_behind = unsettled.is_err();
        if let Some(scope) = unsettled.ok().filter(|scope| !scope.is_empty()) {
            self.inbox.note_change(scope, Writing::Unknown);
        }
        let silent = draft.is_some_and(|draft| draft.silent);
        let poll = (silent || self.watch.blind.is_some()).then(|| self.poll.unwrap_or(poll_pause(silent, took)));
        let pause = poll.into_iter().chain(self.standing.back_off(silent, took)).min();
        match self.inbox.next(pause.map(|pause| Instant::now() + pause), Instant::now()) {
            Task::Changed(scope) if !is_behind => (scope, Trust::Strong),
            Task::Alarm => (Scope::Everything, Trust::All),
            _ => (Scope::Everything, Trust::Strong),
        }
    }
}
