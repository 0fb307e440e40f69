//! What `status` says of the reads of one collection.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use blake3::Hash;
use collectionfs_common::error::Error;
use parking_lot::Mutex;

/// The last read that failed: of which object, from where, and why.
struct FailedRead(Hash, u64, Error);

#[derive(Default)]
pub struct ReadStats {
    fetched_bytes: Arc<AtomicU64>,
    errors: AtomicU64,
    failure: Mutex<Option<FailedRead>>,
    /// Spares the reads that succeed from taking the lock.
    is_failing: AtomicBool,
}

impl ReadStats {
    /// The stats for a capture from a remote. What it fetches is counted here too. Its failures are not, since they are
    /// reported as the capture's.
    pub fn sharing_fetched_bytes(&self) -> Self {
        Self { fetched_bytes: self.fetched_bytes.clone(), ..Self::default() }
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes.load(Ordering::Relaxed)
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    /// Why the last failed read failed, unless there has since been a sign that it would now succeed.
    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|FailedRead(.., error)| error.clone())
    }

    pub fn note_error(&self, object: Hash, offset: u64, error: &Error) {
        self.errors.fetch_add(1, Ordering::Relaxed);
        let mut failure = self.failure.lock();
        *failure = Some(FailedRead(object, offset, error.clone()));
        self.is_failing.store(true, Ordering::Relaxed);
    }

    pub(super) fn note_read(&self, object: Hash, range: &Range<u64>) {
        self.forget_failure_if(|FailedRead(failed, offset, _)| *failed == object && range.contains(offset));
    }

    /// Counts an answer of the server, which also shows that it is back.
    pub(super) fn note_fetched(&self, bytes: u64) {
        self.fetched_bytes.fetch_add(bytes, Ordering::Relaxed);
        self.forget_failure_if(|FailedRead(.., error)| error.may_pass());
    }

    pub fn forget_failure(&self) {
        self.forget_failure_if(|_| true);
    }

    fn forget_failure_if(&self, test: impl Fn(&FailedRead) -> bool) {
        if self.is_failing.load(Ordering::Relaxed) {
            let mut failure = self.failure.lock();
            failure.take_if(|failure| test(failure));
            self.is_failing.store(failure.is_some(), Ordering::Relaxed);
        }
    }
}
