//! Lends workers to threads: each started when first needed.

use std::io;
use std::num::NonZero;
use std::sync::LazyLock;

use parking_lot::{Condvar, Mutex};

use super::child::Child;
use super::protocol::{Job, Reply, Setup, Verdict};
use crate::error::{Error, Result, cause};
use crate::process::fault::Fault;

/// One more than there are cores, so that none idles while a worker waits for its next member.
static MOST: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get) + 1);

#[derive(Default)]
struct Workers {
    idle: Vec<Child>,
    lent: usize,
}

pub struct Pool {
    pub setup: Setup,
    workers: Mutex<Workers>,
    returned: Condvar,
}

/// The right to run one worker.
struct Loan<'a> {
    pool: &'a Pool,
    child: Option<Child>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut workers = self.pool.workers.lock();
        workers.lent -= 1;
        workers.idle.extend(self.child.take());
        drop(workers);
        self.pool.returned.notify_one();
    }
}

impl Pool {
    pub fn new(setup: Setup) -> Self {
        Self { setup, workers: Mutex::default(), returned: Condvar::new() }
    }

    /// Fails only if no worker can be started. One that dies gives a fault that is not repeatable.
    pub fn run(&self, job: &Job, member: &[u8]) -> Result<(Reply, Vec<u8>)> {
        let limits = &self.setup.limits;
        let mut loan = self.borrow();
        loop {
            let was_idle = loan.child.is_some();
            let mut child = loan.child.take().map_or_else(|| self.start(), Ok)?;
            let error = match child.send(job, member).and_then(|()| child.receive(limits)) {
                Ok(answer) => {
                    loan.child = Some(child);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            // These mean that it died before it had read the member, which then deserves a fresh worker.
            if !was_idle || !matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) {
                let verdict = Verdict::Faulty(Fault::new(child.post_mortem(&error, limits)));
                return Ok((Reply { verdict, inputs: Vec::new(), repeatable: false }, Vec::new()));
            }
        }
    }

    fn borrow(&self) -> Loan<'_> {
        let mut workers = self.workers.lock();
        self.returned.wait_while(&mut workers, |workers| workers.lent >= *MOST);
        workers.lent += 1;
        Loan { pool: self, child: workers.idle.pop() }
    }

    fn start(&self) -> Result<Child> {
        Child::start(&self.setup)
            .map_err(|error| Error::other(format_args!("cannot start a worker to parse members: {}", cause(&error))))
    }
}
