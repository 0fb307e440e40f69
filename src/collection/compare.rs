//! `diff` and `wait`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use blake3::{Hash, hash};
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;

use super::history::{DiffLine, MemberHashes};
use super::pins::CURRENT;
use super::shared::LOG_WARNING;
use super::state::Collection;
use crate::snapshot::Snapshot;

impl Collection {
    pub fn diff(self: &Arc<Self>, from: &str, to: &str) -> Result<Vec<DiffLine>> {
        self.member_hashes(from)?.differences_to(&self.member_hashes(to)?)
    }

    /// Waits until the current snapshot's id is not that of `since`, and says what differs.
    /// With `errors_seen`, it also ends when `.collection/errors` has another hash than that. Gives `None` after the
    /// `timeout`, or once `gives_up` returns true, which is asked every few seconds.
    pub fn wait(
        self: &Arc<Self>,
        since: &str,
        errors_seen: Option<Hash>,
        timeout: Option<Duration>,
        gives_up: impl Fn() -> bool,
    ) -> Result<Option<Vec<DiffLine>>> {
        const POLL_INTERVAL: Duration = Duration::from_secs(5);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.open()?;
        let since = self.member_hashes(since)?;
        loop {
            let (shown, now) = (self.shown(), Instant::now());
            let Some(current) = shown.current.clone().filter(|_| !self.is_closed()) else { return Err(self.closed()) };
            let has_new_errors =
                errors_seen.map_or(Ok(false), |seen| shown.errors().map(|it| hash(it.as_bytes()) != seen))?;
            if has_new_errors || current.id()? != since.id()? {
                let mut differences = since.differences_to(&current.into())?;
                differences.extend(has_new_errors.then(|| DiffLine { letter: 'M', path: ".collection/errors".into() }));
                return Ok(Some(differences));
            } else if deadline.is_some_and(|deadline| deadline <= now) || gives_up() {
                return Ok(None);
            }
            let mut state = self.state.lock();
            let is_current = state.shown.current.as_ref().is_some_and(|shown| Arc::ptr_eq(shown, &current));
            if !state.closed && is_current && state.shown.failure == shown.failure {
                let next_poll = now + POLL_INTERVAL;
                self.published.wait_until(&mut state, deadline.map_or(next_poll, |end| end.min(next_poll)));
            }
        }
    }

    /// The hash of `.collection/errors`, once the collection has been opened.
    pub fn errors_hash(self: &Arc<Self>) -> Result<Hash> {
        self.open()?;
        Ok(hash(self.shown().errors()?.as_bytes()))
    }

    /// The snapshot that `current`, a pin, an id or a unique prefix of one stands for, with its bytes.
    pub fn labelled(self: &Arc<Self>, label: &str) -> Result<Arc<Snapshot>> {
        let gone = || format!("{}: the bytes of {label} are no longer kept; a pin would have kept them", self.name);
        self.member_hashes(label)?.into_snapshot().ok_or_else(|| Error::unavailable(gone()))
    }

    /// What `current`, a pin, an id or a unique prefix of one stands for.
    fn member_hashes(self: &Arc<Self>, label: &str) -> Result<MemberHashes> {
        if label == CURRENT {
            return self.open().map(MemberHashes::from);
        }
        if let Some(snapshot) = self.kept_as(label).map_err(|error| error.at(&self.name))? {
            return Ok(snapshot.into());
        }
        if !label.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return self.kept_elsewhere(label);
        }
        // An unopened collection may turn out to have this id.
        let _ = self.open();
        let mut ids: Vec<Hash> = self.kept(LOG_WARNING)?.iter().map(|kept| kept.summary.id).collect();
        ids.extend(self.state.lock().history.ids());
        ids.retain(|id| !label.is_empty() && id.to_hex().starts_with(&label.to_ascii_lowercase()));
        let error = |what: &str| Error::unavailable(format!("{}: {what}", self.name));
        let Some(&id) = ids.first() else { return self.kept_elsewhere(label) };
        if ids.iter().any(|other| *other != id) {
            return Err(error(&format!("more than one id starts with `{label}`; give more of it")));
        }
        if let Some(snapshot) = self.kept_as(&id.to_hex())? {
            return Ok(snapshot.into());
        }
        let state = self.state.lock();
        let (history, current) = (state.history.clone(), state.shown.current.clone());
        drop(state);
        current.and_then(|current| history.rebuild(id, current)).map_or_else(|| self.kept_elsewhere(label), Ok)
    }

    /// A snapshot that is kept in another scope.
    fn kept_elsewhere(&self, label: &str) -> Result<MemberHashes> {
        let unknown = || {
            let label = one_line(label);
            Error::unavailable(format!(
                "no snapshot or pin `{label}` is known; `collectionfs snapshots` lists those kept"
            ))
        };
        let found = self.find_kept(label).and_then(|found| found.map_err(|_| unknown()));
        found.map(|snapshot| Arc::new(snapshot).into()).map_err(|error| error.at(&self.name))
    }
}
