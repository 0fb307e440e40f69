//! The threads that work out answers which may have to wait.
//!
//! A thread that waits for a source or a server cannot be stopped, even if its reader has gone. So their number is
//! limited. Each collection has a limit of its own, so that one whose source hangs holds up no other.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use collectionfs_common::files::DaemonThreads;
use parking_lot::{Condvar, Mutex};

/// How many jobs of one queue run at once. docs/contributing/edge-cases.md gives this number.
const MAX_RUNNING: usize = 64;
/// A thread that has had no job for this long ends.
const IDLE: Duration = Duration::from_secs(5);

/// Jobs wait only for others of their own queue.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Queue {
    /// Answers from the collection with this serial.
    Collection(u64),
    /// Notifications to the kernel, which must not wait for any source.
    Notifications,
}

pub struct DeferredJob {
    pub queue: Queue,
    /// The kernel's number for the request that the job answers.
    pub request: u64,
    pub work: Box<dyn FnOnce() + Send>,
}

pub struct ThreadPool {
    daemon_threads: Arc<DaemonThreads>,
    state: Mutex<PoolState>,
    job_arrived: Condvar,
}

#[derive(Default)]
struct PoolState {
    /// Only the queues that have a job running.
    queues: HashMap<Queue, QueueState>,
    /// Jobs that count as running, and that idle threads are about to take.
    handed_over: VecDeque<DeferredJob>,
    idle_threads: usize,
}

#[derive(Default)]
struct QueueState {
    running: usize,
    backlog: VecDeque<DeferredJob>,
}

impl ThreadPool {
    pub fn new(daemon_threads: Arc<DaemonThreads>) -> Arc<Self> {
        Arc::new(Self { daemon_threads, state: Mutex::default(), job_arrived: Condvar::new() })
    }

    /// Runs `job` on an idle thread or a new one, once its queue has room. If no thread can be started, it is dropped.
    pub fn run(self: &Arc<Self>, job: DeferredJob) {
        let mut state = self.state.lock();
        let queue = state.queues.entry(job.queue).or_default();
        if queue.running == MAX_RUNNING {
            return queue.backlog.push_back(job);
        }
        queue.running += 1;
        if state.idle_threads > state.handed_over.len() {
            state.handed_over.push_back(job);
            drop(state);
            self.job_arrived.notify_one();
        } else {
            drop(state);
            let (pool, queue) = (self.clone(), job.queue);
            if !spawn("answer", move || pool.work(job)) {
                while self.next_in(queue).is_some() {}
            }
        }
    }

    /// Drops the job for a request, unless it has begun.
    pub fn cancel(&self, request: u64) {
        let job = self.state.lock().queues.values_mut().find_map(|QueueState { backlog, .. }| {
            backlog.remove(backlog.iter().position(|job| job.request == request)?)
        });
        // With the lock released, since a job holds a reply.
        drop(job);
    }

    fn work(&self, first: DeferredJob) {
        self.daemon_threads.join();
        let mut next = Some(first);
        while let Some(DeferredJob { queue, work, .. }) = next {
            let _ = catch_unwind(AssertUnwindSafe(work));
            next = self.next_in(queue).or_else(|| self.wait_for_job());
        }
    }

    /// Gives the place of a job that has ended to the next in its queue, if there is one.
    fn next_in(&self, queue: Queue) -> Option<DeferredJob> {
        let mut state = self.state.lock();
        let QueueState { running, backlog } = state.queues.get_mut(&queue)?;
        let next = backlog.pop_front();
        *running -= usize::from(next.is_none());
        if *running == 0 {
            state.queues.remove(&queue);
        }
        next
    }

    fn wait_for_job(&self) -> Option<DeferredJob> {
        let mut state = self.state.lock();
        state.idle_threads += 1;
        self.job_arrived.wait_while_for(&mut state, |state| state.handed_over.is_empty(), IDLE);
        state.idle_threads -= 1;
        state.handed_over.pop_front()
    }
}

/// Starts a thread. False if that failed, which is logged.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> bool {
    let started = std::thread::Builder::new().name(name.into()).spawn(work);
    started.inspect_err(|error| log::error!("cannot start a thread to answer a reader: {error}")).is_ok()
}
