//! The thread that takes one collection's snapshots, so that no collection waits for another.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::system;
use collectionfs_store::{failpoint, is_disk_full};

use super::inbox::Task;
use super::remote_link::RemoteLink;
use super::saved::settings_hash;
use super::scanner::{Outcome, Reason, Scanner};
use super::schedule::{ScanState, poll_pause};
use super::state::{Collection, Following};
use crate::capture::{Draft, Scope, Trust, Watcher};
use crate::config::Definition;
use crate::snapshot::Snapshot;
use crate::uri::CollectionUri;

/// The least time between a failure and a reader's next attempt, and the longest rest between live snapshots.
const PAUSE: Duration = Duration::from_secs(1);
/// The id of a snapshot with up to this many members is cheap, so it is worked out at once. `wait --since` can then
/// find that snapshot in the history.
const MAX_MEMBERS_FOR_EAGER_ID: u64 = 100_000;

struct Updater {
    collection: Arc<Collection>,
    /// Present while a source is served, from its first capture on.
    scanner: Option<Scanner>,
    /// Present while a remote's snapshot is served as it was pushed.
    remote: Option<RemoteLink>,
    scan_state: ScanState,
    /// When to scan again unasked, and why.
    alarm: Option<(Instant, Reason)>,
    /// Changes wait until then, so that however fast the sources change, half of the time is left to the readers.
    rest_until: Instant,
}

pub fn run(collection: Arc<Collection>) {
    collection.shared.daemon_threads.join();
    let (inbox, scan_state, rest_until) = (collection.inbox.clone(), ScanState::UpToDate, Instant::now());
    let mut updater = Updater { collection, scanner: None, remote: None, scan_state, alarm: None, rest_until };
    loop {
        let save_due = updater.scanner.as_ref().and_then(|scanner| scanner.last.due);
        let alarm = updater.alarm.map(|(moment, _)| moment).into_iter().chain(save_due).min();
        match inbox.next(alarm, updater.rest_until) {
            Task::Stop => return updater.finish(),
            Task::Retire => return updater.save(),
            Task::Refresh(requests) => {
                let trust = requests.iter().map(|request| request.trust).min().unwrap_or(Trust::Strong);
                let result = updater.attempt(Reason::Refresh(trust), Scope::Everything);
                result.iter().for_each(|_| updater.collection.read_stats.forget_failure());
                requests.into_iter().for_each(|request| _ = request.reply.send(result.clone()));
            }
            Task::CatchUp(_done) => updater.catch_up(),
            Task::Save(_done) => updater.save(),
            Task::Open if updater.collection.needs_opening() => _ = updater.attempt(Reason::Open, Scope::Everything),
            Task::Open => updater.collection.wake_waiters(),
            Task::Changed(scope) if updater.live_draft().is_some() => _ = updater.attempt(Reason::Change, scope),
            Task::Changed(_) => {}
            Task::Alarm if save_due.is_some_and(|moment| moment <= Instant::now()) => updater.save(),
            Task::Alarm => match updater.alarm.take() {
                Some((_, Reason::Change)) => _ = updater.attempt(Reason::Change, updater.scope_to_retry()),
                _ => _ = updater.attempt(Reason::Poll, Scope::Everything),
            },
        }
    }
}

impl Updater {
    fn live_draft(&self) -> Option<&Draft> {
        self.scanner.as_ref()?.draft.as_ref().filter(|draft| !draft.stable)
    }

    /// Takes in every change that was made before now.
    fn catch_up(&mut self) {
        let is_polling = matches!(self.collection.state.lock().following, Following::Polling(_));
        let watch = self.scanner.as_mut().and_then(|scanner| scanner.watch.as_mut());
        let has_seen_all = !is_polling && self.scan_state == ScanState::UpToDate;
        let changed = watch.and_then(Watcher::changes).filter(|_| has_seen_all).unwrap_or(Scope::Everything);
        if !changed.is_empty() {
            let _ = self.attempt(Reason::Change, changed);
        }
    }

    /// The members that were dropped because of a transient error.
    fn scope_to_retry(&self) -> Scope {
        let mut scope = Scope::default();
        let listed = self
            .live_draft()
            .map(|draft| draft.select(&Scope::Everything, |it| it.retries > 0, |row| scope.add(row.name)));
        if matches!(listed, Some(Ok(()))) { scope } else { Scope::Everything }
    }

    /// Captures, publishes, and records how it went.
    fn attempt(&mut self, reason: Reason, scope: Scope) -> Result<Arc<Snapshot>> {
        let (collection, started) = (self.collection.clone(), Instant::now());
        let scope = if matches!(self.scan_state, ScanState::Behind { .. }) { Scope::Everything } else { scope };
        log::debug!("{}: capturing {scope} for {reason:?}, after {:?}", collection.name, self.scan_state);
        collection.state.lock().capturing = true;
        let definition = collection.definition();
        let cache = &collection.shared.remote_cache;
        let outcome = cache.retry_if_disk_full(|| self.renew_with_retries(&definition, reason, &scope));

        self.scan_state = self.scan_state.after(outcome.as_ref().err(), self.live_draft());
        let result = match outcome {
            Ok(Outcome::Shown(snapshot)) => Ok(snapshot),
            Ok(Outcome::Refused(error)) | Err(error) => Err(error.at(&collection.name)),
        };
        let took = started.elapsed();
        log::debug!(
            "{}: capture took {took:?}: {:?}",
            collection.name,
            result.as_ref().map(|snapshot| snapshot.size())
        );
        let following = self.plan(&definition, took);
        self.record(&definition, following, result.as_ref().err(), took);
        if let Some(small) = result.iter().find(|snapshot| snapshot.size().0 <= MAX_MEMBERS_FOR_EAGER_ID) {
            let _ = small.id();
        }
        if scope == Scope::Everything && took > Duration::from_millis(20) {
            system::release_free_memory();
        }
        result
    }

    /// Runs `renew`. If a caller waits for the result, a lack of descriptors or memory is tried again a few times.
    fn renew_with_retries(&mut self, definition: &Definition, reason: Reason, scope: &Scope) -> Result<Outcome> {
        let is_shortage = |error: &Error| {
            reason.is_awaited() && error.may_pass() && error.kind() == ErrorKind::Other && !is_disk_full(error)
        };
        let mut pauses = [100, 400, 1600].map(Duration::from_millis).into_iter();
        loop {
            // A bug must cost one attempt, and not the thread that readers wait for.
            let renewed = catch_unwind(AssertUnwindSafe(|| self.renew(definition, reason, scope.clone())));
            match (renewed.unwrap_or_else(|_| Err(Error::other("a bug made collectionfs panic"))), pauses.next()) {
                (Err(error), Some(pause)) if is_shortage(&error) => {
                    log::debug!("{}: trying again in {pause:?}: {error}", self.collection.name);
                    std::thread::sleep(pause);
                }
                (outcome, _) => return outcome,
            }
        }
    }

    /// Makes a new snapshot current: the pinned one, the remote's, or one captured from the source.
    fn renew(&mut self, definition: &Definition, reason: Reason, scope: Scope) -> Result<Outcome> {
        failpoint::reached("capture");
        let remote = self.remote.take();
        if let Some(pin) = &definition.snapshot {
            return self.serve_kept(pin, definition).map(Outcome::Shown);
        }
        let (uri, environment) = (definition.uri.as_ref().map_err(Error::clone)?, self.collection.shared.environment());
        uri.options.validate()?;
        if crate::remote::is_served_as_pushed(uri, &environment) {
            return self.serve_pushed(remote, uri).map(Outcome::Shown);
        }
        let scanner = self.scanner_for(uri, settings_hash(definition, &environment))?;
        scanner.renew(definition, uri, &environment, reason, scope)
    }

    fn serve_kept(&mut self, label: &str, definition: &Definition) -> Result<Arc<Snapshot>> {
        self.scanner = None;
        self.collection.journal_liveness(false);
        self.collection.shared.pool.withdraw(self.collection.serial);
        let snapshot = self.collection.find_snapshot(label)?;
        if let Some(warning) = definition.uri.as_ref().ok().and_then(|uri| snapshot.about.warning_about(&uri.options)) {
            log::warn!("{}: {warning}", self.collection.name);
        }
        self.collection.publish(snapshot, true)
    }

    fn serve_pushed(&mut self, known: Option<RemoteLink>, uri: &CollectionUri) -> Result<Arc<Snapshot>> {
        self.discard_scanner();
        self.collection.shared.pool.withdraw(self.collection.serial);
        let remote = self.remote.insert(RemoteLink::renewed(known, &self.collection, uri)?);
        self.collection.journal_liveness(remote.follows_name());
        remote.show(&self.collection)
    }

    /// The scanner for these settings. One that has other settings is discarded.
    fn scanner_for(&mut self, uri: &CollectionUri, settings: String) -> Result<&mut Scanner> {
        if self.scanner.as_ref().is_some_and(|scanner| scanner.last.settings != settings) {
            self.discard_scanner();
        }
        match &mut self.scanner {
            Some(scanner) => Ok(scanner),
            none => Ok(none.insert(Scanner::new(&self.collection, uri, settings)?)),
        }
    }

    fn discard_scanner(&mut self) {
        self.scanner.take().iter_mut().for_each(|scanner| scanner.last.remove());
    }

    /// Sets the alarm for the next poll or retry, and says how the collection learns of changes.
    fn plan(&mut self, definition: &Definition, took: Duration) -> Following {
        let now = Instant::now();
        (self.rest_until, self.alarm) = (now + took.min(PAUSE), None);
        let silent = match self.live_draft() {
            _ if self.remote.as_ref().is_some_and(RemoteLink::follows_name) => true,
            Some(draft) => draft.silent,
            // A live collection that was taken over from another daemon has no draft until a scan succeeds.
            None if self.collection.state.lock().entries.is_live.is_some() => true,
            None => return Following::No,
        };
        let polling_reason = self.scanner.as_ref().and_then(|scanner| scanner.watch.as_ref()?.polling_reason.clone());
        let why = polling_reason.or(silent.then(|| "its source sends no events".into()));
        let poll = why.as_ref().map(|_| (definition.poll.unwrap_or(poll_pause(silent, took)), Reason::Poll));
        let retry = self.scan_state.back_off(silent, took).map(|pause| (pause, Reason::Change));
        self.alarm =
            poll.into_iter().chain(retry).min_by_key(|(pause, _)| *pause).map(|(pause, why)| (now + pause, why));
        why.map_or(Following::Watching, Following::Polling)
    }

    /// Ends an attempt, for `status` and for the readers that wait.
    fn record(&self, definition: &Definition, following: Following, failure: Option<&Error>, took: Duration) {
        let (collection, is_serving) = (&self.collection, self.collection.shared.is_serving());
        let mut state = collection.state.lock();
        let failure = failure.filter(|_| !state.closed);
        let is_new_failure = state.shown.failure.as_deref() != failure;
        let was_following = std::mem::replace(&mut state.following, following.clone());
        if is_new_failure {
            state.shown.failure = failure.cloned().map(Arc::new);
        }
        (state.capturing, state.retry_after) = (false, failure.map(|_| Instant::now() + PAUSE.max(took)));
        drop(state);
        if let (Following::Polling(why), None, true) = (&following, definition.poll, following != was_following) {
            log::info!("{}: polling for changes, because {why}", collection.name);
        }
        failure.filter(|_| is_new_failure && is_serving).inspect(|error| log::error!("{error}"));
        collection.published.notify_all();
        collection.wake_waiters();
    }

    fn save(&mut self) {
        let Some(last) = self.scanner.as_mut().map(|scanner| &mut scanner.last) else { return };
        if let Some(current) = last.due.take().and(self.collection.current()) {
            last.save(&current);
        }
    }

    fn finish(mut self) {
        let shared = self.collection.shared.clone();
        if shared.is_ending() {
            return self.save();
        }
        shared.pool.withdraw(self.collection.serial);
        self.collection.leave_journal();
        self.collection.state.lock().shown = Default::default();
        self.discard_scanner();
        shared.gc_thread.nudge();
    }
}
