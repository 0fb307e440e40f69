//! Asking a collection's updater for a snapshot, and ending it.

use std::sync::Arc;
use std::thread::JoinHandle;

use collectionfs_common::error::{Error, Result, cause};

use super::state::{Collection, Shown};
use super::updater;
use crate::capture::Trust;
use crate::snapshot::Snapshot;

impl Collection {
    /// Calls `then` once there is a snapshot or a failure: at once, or on the updater's thread.
    pub fn when_open(self: &Arc<Self>, then: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if !state.needs_opening() {
            drop(state);
            return then();
        }
        state.waiters.push(Box::new(then));
        drop(state);
        self.inbox.ask_to_open();
        self.start_updater();
    }

    /// The current snapshot, which is taken now if there is none.
    pub fn open(self: &Arc<Self>) -> Result<Arc<Snapshot>> {
        let (opened, wait) = std::sync::mpsc::channel();
        self.when_open(move || _ = opened.send(()));
        let _ = wait.recv();
        let Shown { current, failure, .. } = self.shown();
        current.ok_or_else(|| failure.map_or_else(|| self.closed(), |failure| Error::clone(&failure)))
    }

    /// Starts to take a new snapshot, and gives a function that waits until every later read sees it.
    /// With `reread`, no fingerprint is trusted.
    pub fn begin_refresh(self: &Arc<Self>, reread: bool) -> impl FnOnce() -> Result<Arc<Snapshot>> + use<> {
        let (reply, closed) =
            (self.inbox.ask_to_refresh(if reread { Trust::Nothing } else { Trust::Strong }), self.closed());
        self.start_updater();
        move || reply.recv().unwrap_or(Err(closed))
    }

    /// Waits until the current snapshot is saved. During a capture it does nothing, since that may take long.
    pub(super) fn save_now(&self) {
        let state = self.state.lock();
        let is_at_rest = state.shown.current.is_some() && !state.capturing;
        drop(state);
        // An updater saves before it retires, so with none there is nothing to save. The lock keeps one from retiring
        // before it has the request.
        let saved = self.updater.lock().as_ref().filter(|_| is_at_rest).map(|_| self.inbox.ask_to_save());
        saved.inspect(|saved| _ = saved.recv());
    }

    /// Waits for the updater to finish what it was asked, and ends its thread with the connections and downloads that
    /// it kept. Only for a stable collection, since nothing follows the sources afterwards. False if there was none.
    pub(super) fn retire_updater(&self) -> bool {
        // Whoever asks for more meanwhile waits for this lock, and then starts a new thread.
        let mut updater = self.updater.lock();
        updater.take().inspect(|_| self.inbox.ask_to_retire()).map(JoinHandle::join).is_some()
    }

    /// Ends the collection's work, and answers whoever waits. Returns the updater's thread, which may still be saving.
    pub(super) fn close(&self) -> Option<JoinHandle<()>> {
        self.state.lock().closed = true;
        self.leave_journal();
        self.progress.cancel();
        self.inbox.stop();
        self.wake_waiters();
        self.published.notify_all();
        self.updater.lock().take()
    }

    pub(super) fn start_updater(self: &Arc<Self>) {
        let mut updater = self.updater.lock();
        if updater.is_some() || self.state.lock().closed {
            return;
        }
        let collection = self.clone();
        match std::thread::Builder::new().name("updater".into()).spawn(|| updater::run(collection)) {
            Ok(thread) => *updater = Some(thread),
            Err(error) => {
                drop(updater);
                let error =
                    Error::other(format!("{}: cannot start a thread: {}", self.name, cause(&error))).caused_by(error);
                self.inbox.take_refreshes().into_iter().for_each(|refresh| _ = refresh.reply.send(Err(error.clone())));
                self.state.lock().shown.failure = Some(Arc::new(error));
                self.wake_waiters();
            }
        }
    }
}
