//! When a live collection scans its source again without being asked: to poll, or to retry after a failure.

use std::time::Duration;

use collectionfs_common::error::Error;

use crate::capture::Draft;

const LOCAL_POLL: Duration = Duration::from_secs(2);
const REMOTE_POLL: Duration = Duration::from_secs(30);
/// The pause before such a scan is at least this many times as long as the last scan took.
const PAUSE_FACTOR: u32 = 10;

/// How the last attempt to capture a collection ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScanState {
    /// The draft has every change that the collection was told of.
    UpToDate,
    /// The draft has every change, but some members were dropped because of a transient error.
    Incomplete { attempts: u32 },
    /// The attempt failed, so the changes that it was told of are lost, and the next attempt must scan everything.
    Behind { attempts: u32, may_pass: bool },
}

impl ScanState {
    /// The state after one more attempt, which has ended with `error` or else has left `draft`.
    pub fn after(self, error: Option<&Error>, draft: Option<&Draft>) -> Self {
        let attempts = self.attempts().saturating_add(1);
        match error {
            Some(error) => Self::Behind { attempts, may_pass: error.may_pass() },
            None if draft.is_some_and(|draft| draft.rows.totals().retries > 0) => Self::Incomplete { attempts },
            None => Self::UpToDate,
        }
    }

    /// The attempts in a row that have ended badly.
    fn attempts(self) -> u32 {
        match self {
            Self::UpToDate => 0,
            Self::Incomplete { attempts } | Self::Behind { attempts, .. } => attempts,
        }
    }

    /// How long a live collection waits before it tries again. `silent` sources send no events.
    pub fn back_off(self, silent: bool, took: Duration) -> Option<Duration> {
        let doubled =
            |first: Duration, longest: Duration| first.saturating_mul(1 << self.attempts().min(20) >> 1).min(longest);
        let pause = match self {
            Self::UpToDate => return None,
            // A member that crashes its worker may do so for ever.
            Self::Incomplete { .. } => doubled(Duration::from_secs(1), Duration::from_secs(3600)),
            Self::Behind { may_pass: true, .. } => doubled(Duration::from_millis(250), 4 * poll_interval(silent)),
            Self::Behind { may_pass: false, .. } => poll_interval(silent),
        };
        Some(pause.max(took * PAUSE_FACTOR))
    }
}

fn poll_interval(silent: bool) -> Duration {
    if silent { REMOTE_POLL } else { LOCAL_POLL }
}

/// How long a collection that polls waits between scans, unless `poll` says.
pub fn poll_pause(silent: bool, took: Duration) -> Duration {
    poll_interval(silent).max(took * PAUSE_FACTOR)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_after_a_transient_error_doubles_up_to_a_bound() {
        let pause = |attempts| ScanState::Behind { attempts, may_pass: true }.back_off(false, Duration::ZERO).unwrap();
        assert_eq!([1, 2, 3, 7, u32::MAX].map(|attempts| pause(attempts).as_millis()), [250, 500, 1000, 8000, 8000]);
    }
}
