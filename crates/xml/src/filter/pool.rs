//! The processes of persistent filters, which outlive a scan so that the next edit need not start one.
//!
//! Each process is started by a thread that lives as long as the process does. That is because a mount must keep its
//! own programs out, and recognises them by the threads that started them.

use std::collections::{HashMap, VecDeque};
use std::num::NonZero;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::files::{DaemonThreads, FileDependency};
use collectionfs_common::limits::Limits;
use parking_lot::{Condvar, Mutex};

use super::exchange::{FilterResult, Member};
use super::persistent::{Exchange, Process};
use crate::options::Filter;

/// A process ends when it has had no member for this long.
const MAX_IDLE_TIME: Duration = Duration::from_secs(15);
/// A filter has a process for each core, but no more than this, since a JVM is large and slow to warm up.
const MAX_PROCESSES: usize = 4;

/// The pools of one collection, by the filter's name. Their processes end when this is dropped.
#[derive(Default)]
pub struct FilterProcesses(Mutex<HashMap<String, Arc<Pool>>>);

impl FilterProcesses {
    /// The pool for a filter. Processes that were started with other settings or `inputs` are replaced.
    pub(super) fn pool(&self, filter: &Filter, inputs: &[FileDependency], limits: &Limits) -> Arc<Pool> {
        let settings = Settings { filter: filter.clone(), inputs: inputs.to_vec(), limits: limits.clone() };
        let mut pools = self.0.lock();
        if let Some(pool) = pools.get(&filter.name).filter(|pool| pool.0.settings == settings) {
            return pool.clone();
        }
        let pool = Arc::new(Pool(Arc::new(Queue { settings, state: Mutex::default(), changed: Condvar::new() })));
        pools.insert(filter.name.clone(), pool.clone());
        pool
    }
}

/// The processes of one filter.
pub struct Pool(Arc<Queue>);

#[derive(PartialEq)]
struct Settings {
    filter: Filter,
    inputs: Vec<FileDependency>,
    limits: Limits,
}

struct Queue {
    settings: Settings,
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    jobs: VecDeque<Job>,
    threads: Vec<JoinHandle<()>>,
    /// How many threads take jobs, and how many of those have one.
    serving: usize,
    busy: usize,
    is_closed: bool,
}

struct Job {
    name: Vec<u8>,
    uri: Option<String>,
    bytes: Vec<u8>,
    reply: mpsc::Sender<Result<FilterResult>>,
}

impl Pool {
    /// Waits for a process, and for its answer. Fails if none can be started.
    pub(super) fn run(&self, Member { name, uri, bytes }: Member) -> Result<FilterResult> {
        let (reply, answer) = mpsc::channel();
        let job = Job { name: name.into(), uri: uri.map(Into::into), bytes: bytes.into(), reply };
        // There are at least two, so that a member that stalls one process does not hold up the others.
        let max_processes = thread::available_parallelism().map_or(1, NonZero::get).clamp(2, MAX_PROCESSES);
        let mut state = self.0.state.lock();
        if state.busy + state.jobs.len() >= state.serving && state.serving < max_processes {
            let (queue, daemon_threads) = (self.0.clone(), DaemonThreads::current());
            let started = thread::Builder::new().name("filter".into()).spawn(move || {
                daemon_threads.iter().for_each(DaemonThreads::join);
                queue.serve();
            });
            state.threads.retain(|thread| !thread.is_finished());
            state.threads.push(started.map_err(|error| {
                Error::other(format!("cannot start a thread for it: {}", cause(&error))).caused_by(error)
            })?);
            state.serving += 1;
        }
        state.jobs.push_back(job);
        drop(state);
        self.0.changed.notify_one();
        answer.recv().unwrap_or_else(|_| Err(Error::other("a bug made collectionfs panic")))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.0.changed.notify_all();
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}

impl Queue {
    /// Does jobs with one process at a time, until there are none.
    fn serve(&self) {
        let mut process = None;
        while let Some(Job { name, uri, bytes, reply }) = self.next_job() {
            let result = self.ask(&mut process, Member { name: &name, uri: uri.as_deref(), bytes: &bytes });
            // Counted before the reply, so that the caller's next member does not start another process.
            self.state.lock().busy -= 1;
            _ = reply.send(result);
        }
        process.into_iter().for_each(Process::end);
    }

    fn next_job(&self) -> Option<Job> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + MAX_IDLE_TIME);
        loop {
            if let Some(job) = state.jobs.pop_front() {
                state.busy += 1;
                return Some(job);
            } else if state.is_closed || Instant::now() >= deadline {
                state.serving -= 1;
                return None;
            }
            self.changed.wait_until(&mut state, deadline);
        }
    }

    /// Asks the `idle` process, or else a new one, and leaves it there if it is fit for the next member.
    fn ask<'a>(&'a self, idle: &mut Option<Process<'a>>, member: Member) -> Result<FilterResult> {
        let Settings { filter, limits, .. } = &self.settings;
        let was_idle = idle.is_some();
        let mut process = idle.take().map_or_else(|| Process::start(filter, limits), Ok)?;
        match process.ask(member)? {
            Exchange::Answered(result) => {
                *idle = Some(process);
                Ok(result)
            }
            Exchange::Broken { why, was_broken_before: true } if was_idle => {
                log::debug!("{}: starting a new process, because {why}", filter.label());
                drop(process);
                self.ask(idle, member)
            }
            // The cause may lie in what the process did before, so the member might pass another time.
            Exchange::Broken { why, .. } => Ok(FilterResult::Failed { why, repeatable: false }),
        }
    }
}
