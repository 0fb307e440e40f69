//! When to try a request again, and for how long.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::failure::HttpFailure;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The pauses double, so they add up to about five seconds: enough for a server to restart, and not long to wait for
/// the error if an address is wrong.
const MAX_RETRIES: u32 = 6;

/// The tries that one request has left. A request that stalls is repeated only once, since each stall is a long wait.
#[derive(Clone, Copy)]
pub struct Retries {
    timeout: Duration,
    /// The time that is left for pauses, and for the tries too if they share the time-out.
    left: Duration,
    shares_timeout: bool,
    max_retries: u32,
    retries: u32,
    has_stalled: bool,
}

impl Retries {
    /// The server may be silent for `timeout` in each try. The pauses between tries add up to no more than that.
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, left: timeout, shares_timeout: false, max_retries: MAX_RETRIES, retries: 0, has_stalled: false }
    }

    /// All tries and pauses share one `timeout`. This is for a request that a reader of a mount waits for.
    pub fn within(timeout: Duration) -> Self {
        Self { shares_timeout: true, ..Self::new(timeout) }
    }

    pub fn at_most(self, max_retries: u32) -> Self {
        Self { max_retries, ..self }
    }

    /// Calls `attempt` with how long the server may be silent, until it succeeds or no further try is allowed.
    pub fn run<T>(&mut self, mut attempt: impl FnMut(Duration) -> Result<T, HttpFailure>) -> Result<T, HttpFailure> {
        loop {
            let started = Instant::now();
            let failure = match attempt(self.allowed_silence()) {
                Ok(done) => return Ok(done),
                Err(failure) => failure,
            };
            if self.shares_timeout {
                // A try that outlasted the time-out was moving bytes, so the wait for the server starts anew.
                self.left = self.left.checked_sub(started.elapsed()).unwrap_or(self.timeout);
            }
            self.pause_after(failure)?;
        }
    }

    /// Waits until the next try is due, or gives `failure` back if there is to be none.
    pub fn pause_after(&mut self, failure: HttpFailure) -> Result<(), HttpFailure> {
        let is_spent = self.retries >= self.max_retries || failure.stalled && self.has_stalled;
        let Some(asked) = failure.retry_after.filter(|_| !is_spent) else { return Err(failure) };
        let pause = asked.max(jittered(FIRST_PAUSE * (1 << self.retries)));
        let least_for_a_try = if self.shares_timeout { FIRST_PAUSE } else { Duration::ZERO };
        if self.left < pause.saturating_add(least_for_a_try) {
            return Err(failure);
        }
        log::debug!("{}; trying again in {pause:?}", failure.error.message());
        std::thread::sleep(pause);
        self.left -= pause;
        self.retries += 1;
        self.has_stalled |= failure.stalled;
        Ok(())
    }

    fn allowed_silence(&self) -> Duration {
        if !self.shares_timeout {
            return self.timeout;
        }
        // Most of the time is kept for the try after a stall, in case the server is only slow.
        let share = if self.has_stalled { self.left } else { self.left.min(self.timeout / 4) };
        // Whole milliseconds read better in a message.
        share - Duration::from_nanos((share.subsec_nanos() % 1_000_000).into())
    }
}

/// From half of `pause` to all of it, so that machines that failed together do not return together.
fn jittered(pause: Duration) -> Duration {
    pause * (50 + (RandomState::new().hash_one(()) % 51) as u32) / 100
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(60);

    /// The silence that each try was allowed, if all of them end in `failure`.
    fn tries(mut retries: Retries, failure: impl Fn() -> HttpFailure) -> Vec<Duration> {
        let mut allowed = Vec::new();
        let result = retries.run::<()>(|silence| {
            allowed.push(silence);
            Err(failure())
        });
        assert!(result.is_err_and(|failure| failure.error.may_pass()));
        allowed
    }

    #[test]
    fn a_stalled_request_is_repeated_once() {
        let stall = || HttpFailure { stalled: true, ..HttpFailure::worth_retrying("silent") };
        assert_eq!(tries(Retries::new(TIMEOUT), stall), [TIMEOUT; 2]);
        let shared = tries(Retries::within(TIMEOUT), stall);
        assert!(shared.len() == 2 && shared[0] == TIMEOUT / 4 && shared[1] < TIMEOUT, "{shared:?}");
    }

    #[test]
    fn a_wait_past_the_time_out_is_not_begun() {
        let busy = || HttpFailure { retry_after: Some(TIMEOUT * 2), ..HttpFailure::worth_retrying("busy") };
        assert_eq!(tries(Retries::new(TIMEOUT), busy).len(), 1);
    }
}
