//! Answers that are left to other threads, so that a FUSE thread is always free.
//!
//! Once the daemon has a request, the kernel lets nothing but an answer end the caller's wait, not
//! even `SIGKILL`. So one thread checks the callers that wait, and answers early for those that should wait no longer.
//! The kernel's `INTERRUPT` would not do: it does not name the signal, and it comes only for a caller's first one.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use collectionfs_common::files::DaemonThreads;
use parking_lot::Mutex;
use rustix::process::Pid;

use super::pool::{DeferredJob, ThreadPool, spawn};
use super::signals::is_interrupted;

/// How often the callers that wait are checked.
const TICK: Duration = Duration::from_millis(100);

/// Why a request is answered before its answer is ready.
#[derive(Clone, Copy, Debug)]
pub enum Abandoned {
    Interrupted,
    /// The answer may depend on the very thread that waits for it.
    Deadlock,
}

/// The requests that wait for an answer, and the threads that work the answers out.
pub struct Deferred {
    daemon_threads: Arc<DaemonThreads>,
    waiting: Mutex<Waiting>,
    pool: Arc<ThreadPool>,
    /// How many more FUSE threads may take on a job that could wait.
    spare_threads: AtomicUsize,
}

#[derive(Default)]
struct Waiting {
    /// By the kernel's number for the request.
    requests: HashMap<u64, Waiter>,
    /// A thread is running [`Deferred::monitor`].
    is_monitored: bool,
}

struct Waiter {
    /// `None` if the caller is outside this process's PID namespace.
    caller: Option<Pid>,
    is_lookup: bool,
    abandon: Box<dyn FnOnce(Abandoned) + Send>,
}

/// The reply to a request that waits. Dropping it drops the reply.
pub struct Ticket<R> {
    deferred: Arc<Deferred>,
    request: u64,
    reply: Arc<Mutex<Option<R>>>,
}

impl<R> Ticket<R> {
    /// Adds to the answer. `None` if the request was abandoned.
    pub fn fill<T>(&self, fill: impl FnOnce(&mut R) -> T) -> Option<T> {
        self.reply.lock().as_mut().map(fill)
    }

    /// Takes the reply in order to send it. `None` if the request was abandoned.
    pub fn claim(self) -> Option<R> {
        self.reply.lock().take().inspect(|_| log::debug!("request {}: answered", self.request))
    }
}

impl<R> Drop for Ticket<R> {
    fn drop(&mut self) {
        self.deferred.waiting.lock().requests.remove(&self.request);
    }
}

impl Deferred {
    pub fn new(daemon_threads: Arc<DaemonThreads>, fuse_threads: usize) -> Arc<Self> {
        Arc::new(Self {
            pool: ThreadPool::new(daemon_threads.clone()),
            daemon_threads,
            waiting: Mutex::default(),
            spare_threads: AtomicUsize::new(fuse_threads - 1),
        })
    }

    /// Keeps `reply` until it is claimed, or until it must be given to `abandon`.
    pub fn hold<R: Send + 'static>(
        self: &Arc<Self>,
        (request, caller): (u64, Option<Pid>),
        is_lookup: bool,
        reply: R,
        abandon: fn(R, Abandoned),
    ) -> Ticket<R> {
        let reply = Arc::new(Mutex::new(Some(reply)));
        let held = reply.clone();
        let abandon = Box::new(move |why| held.lock().take().map_or((), |reply| abandon(reply, why)));
        let mut waiting = self.waiting.lock();
        waiting.requests.insert(request, Waiter { caller, is_lookup, abandon });
        if !waiting.is_monitored {
            let deferred = self.clone();
            waiting.is_monitored = spawn("waiting", move || deferred.monitor());
        }
        Ticket { deferred: self.clone(), request, reply }
    }

    /// Whether no request waits for its answer.
    pub fn is_idle(&self) -> bool {
        self.waiting.lock().requests.is_empty()
    }

    /// Runs `job` on another thread.
    pub fn run(&self, job: DeferredJob) {
        self.pool.run(job);
    }

    /// [`Deferred::run`] for a job that seldom waits. Waking another thread would cost as much as
    /// the job, so the calling FUSE thread runs it, unless that is the last one free.
    pub fn run_soon(&self, job: DeferredJob) {
        if self.spare_threads.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |spare| spare.checked_sub(1)).is_err()
        {
            return self.run(job);
        }
        self.daemon_threads.join();
        let _ = catch_unwind(AssertUnwindSafe(job.work));
        self.spare_threads.fetch_add(1, Ordering::Relaxed);
    }

    /// Abandons the requests whose callers were interrupted or would deadlock. Returns when no request waits.
    fn monitor(&self) {
        let mut stuck_before = Vec::new();
        for tick in 1u64.. {
            std::thread::sleep(TICK);
            let mut waiting = self.waiting.lock();
            if waiting.requests.is_empty() {
                waiting.is_monitored = false;
                return;
            }
            let callers: Vec<_> = waiting.requests.iter().map(|(&id, it)| (id, it.caller, it.is_lookup)).collect();
            drop(waiting);
            // Finding the descendants of the daemon's threads takes many reads of /proc, so it is done less often.
            let (mut own, mut blocks_daemon) = (Vec::new(), false);
            if tick % 5 == 0 {
                own = self.daemon_threads.with_descendants();
                let stuck: Vec<Pid> = own.iter().copied().filter(|&thread| waits_behind_a_lookup(thread)).collect();
                blocks_daemon = stuck.iter().any(|thread| stuck_before.contains(thread));
                stuck_before = stuck;
            }
            for (request, caller, is_lookup) in callers {
                if is_lookup && blocks_daemon || caller.is_some_and(|caller| own.contains(&caller)) {
                    self.abandon(request, Abandoned::Deadlock);
                } else if caller.is_some_and(is_interrupted) {
                    self.abandon(request, Abandoned::Interrupted);
                }
            }
        }
    }

    fn abandon(&self, request: u64, why: Abandoned) {
        let Some(waiter) = self.waiting.lock().requests.remove(&request) else { return };
        log::debug!("request {request}: abandoned: {why:?}");
        (waiter.abandon)(why);
        self.pool.cancel(request);
    }
}

/// Whether a thread waits in the kernel for another's lookup of the same name. Such a thread sends no request that
/// could be refused, so only failing the first lookup frees it.
fn waits_behind_a_lookup(thread: Pid) -> bool {
    let function = std::fs::read_to_string(format!("/proc/{thread}/wchan")).unwrap_or_default();
    ["d_alloc_parallel", "d_wait_lookup"].iter().any(|name| function.contains(name))
}
