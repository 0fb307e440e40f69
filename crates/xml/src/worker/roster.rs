//! The workers of the whole process, shared out among the captures that need them.
//!
//! A worker serves the one pool that it was set up for, and may have taken long to compile that pool's schema. So a
//! pool keeps its last worker for a turn, however many other pools wait for one.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::thread::sched_getcpu;

use super::child::WorkerProcess;

/// A pool's most workers: one for each core, and at least two, so that one slow member does not hold up the rest.
static MAX_FOR_ONE_POOL: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get).max(2));
/// The process's most workers: one more, so that a pool whose members all hang cannot hold up the others.
static MAX_COUNT: LazyLock<usize> = LazyLock::new(|| *MAX_FOR_ONE_POOL + 1);

/// The least time for which a pool keeps its last worker while other pools wait.
const MIN_TURN: Duration = Duration::from_secs(1);
/// How often the first in the queue looks for an idle worker whose turn has ended.
const RECHECK_INTERVAL: Duration = Duration::from_millis(50);

static ROSTER: Mutex<Roster> = Mutex::new(Roster { lent: Vec::new(), idle: Vec::new(), queue: VecDeque::new() });

/// Names a pool in the roster, and wakes its threads.
#[derive(Clone, Default)]
struct PoolSignal(Arc<Condvar>);

impl PartialEq for PoolSignal {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

struct IdleWorker {
    pool: PoolSignal,
    process: WorkerProcess,
    turn_ends: Instant,
}

struct Roster {
    /// The pool of each permit that is in use.
    lent: Vec<PoolSignal>,
    idle: Vec<IdleWorker>,
    /// The pools that have no permit and want one, in the order of their asking.
    queue: VecDeque<PoolSignal>,
}

impl Roster {
    fn permits_of(&self, pool: &PoolSignal) -> usize {
        self.lent.iter().chain(self.idle.iter().map(|worker| &worker.pool)).filter(|holder| *holder == pool).count()
    }

    fn has_room(&self) -> bool {
        self.lent.len() + self.idle.len() < *MAX_COUNT
    }

    /// Ends an idle worker that its pool must give up, if a pool waits and there is no room.
    fn make_room(&mut self) {
        let must_yield = |worker: &IdleWorker| self.permits_of(&worker.pool) > 1 || worker.turn_ends <= Instant::now();
        if !self.queue.is_empty()
            && !self.has_room()
            && let Some(position) = self.idle.iter().position(must_yield)
        {
            self.idle.remove(position);
        }
    }

    /// Whether `pool` may start a worker now. If it has none and may not, it joins the queue.
    fn admits(&mut self, pool: &PoolSignal) -> bool {
        if let permits @ 1.. = self.permits_of(pool) {
            return permits < *MAX_FOR_ONE_POOL && self.queue.is_empty() && self.has_room();
        }
        if !self.queue.contains(pool) {
            self.queue.push_back(pool.clone());
        }
        self.make_room();
        let is_admitted = self.queue.front() == Some(pool) && self.has_room();
        if is_admitted {
            self.queue.pop_front();
            self.wake_waiters();
            // The pool's other threads may have room for workers too.
            pool.0.notify_all();
        }
        is_admitted
    }

    /// Wakes the first pool in the queue or, if the queue is empty, every busy pool that may now start more workers.
    fn wake_waiters(&self) {
        match self.queue.front() {
            Some(first) => _ = first.0.notify_one(),
            None if self.has_room() => self.lent.iter().for_each(|pool| _ = pool.0.notify_all()),
            None => {}
        }
    }
}

/// One pool's part in the roster. Its workers end when it is dropped.
#[derive(Default)]
pub struct PoolPermits(PoolSignal);

/// The right to run one worker, with that worker if it has been started.
pub struct Permit<'a> {
    pool: &'a PoolSignal,
    pub worker: Option<WorkerProcess>,
    taken: Instant,
    turn_ends: Option<Instant>,
}

impl PoolPermits {
    /// Waits until this pool has an idle worker, or may start one. A worker on this thread's core is preferred.
    pub fn take(&self) -> Permit<'_> {
        let (pool, mut roster) = (&self.0, ROSTER.lock());
        let idle = loop {
            let (own, here) = (|worker: &IdleWorker| worker.pool == *pool, Some(sched_getcpu()));
            let nearest = roster.idle.iter().rposition(|worker| own(worker) && worker.process.core == here);
            if let Some(position) = nearest.or_else(|| roster.idle.iter().rposition(own)) {
                break Some(roster.idle.remove(position));
            } else if roster.admits(pool) {
                break None;
            }
            wait(pool, &mut roster);
        };
        roster.lent.push(pool.clone());
        let (worker, turn_ends) = idle.map(|idle| (idle.process, idle.turn_ends)).unzip();
        Permit { pool, worker, taken: Instant::now(), turn_ends }
    }
}

fn wait(pool: &PoolSignal, roster: &mut MutexGuard<'_, Roster>) {
    if roster.queue.front() == Some(pool) {
        pool.0.wait_for(roster, RECHECK_INTERVAL);
    } else {
        pool.0.wait(roster);
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        // The turn lasts as long as the first member took, so that at most half of the time goes to starting workers.
        let turn_ends = self.turn_ends.unwrap_or_else(|| Instant::now() + self.taken.elapsed().max(MIN_TURN));
        let mut roster = ROSTER.lock();
        if let Some(position) = roster.lent.iter().position(|holder| holder == self.pool) {
            roster.lent.swap_remove(position);
        }
        roster.idle.extend(self.worker.take().map(|process| IdleWorker {
            pool: self.pool.clone(),
            process,
            turn_ends,
        }));
        roster.make_room();
        if roster.has_room() {
            roster.wake_waiters();
            self.pool.0.notify_all();
        } else {
            self.pool.0.notify_one();
        }
    }
}

impl Drop for PoolPermits {
    fn drop(&mut self) {
        let mut roster = ROSTER.lock();
        roster.idle.retain(|worker| worker.pool != self.0);
        roster.wake_waiters();
    }
}
