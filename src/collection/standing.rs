//! How a collection stands after an attempt to capture it, and so when it scans again unasked.

use std::time::Duration;

const LOCAL_POLL: Duration = Duration::from_secs(2);
const REMOTE_POLL: Duration = Duration::from_secs(30);
/// Looking unasked rests this many times as long as the last scan took.
const REST: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// The draft has every change that the collection was told of.
    UpToDate,
    /// The draft has every change, but some members were dropped for a reason that may pass.
    Incomplete { attempts: u32 },
    /// The attempt failed, so the changes that it was told of are lost, and the next attempt must scan everything.
    Behind { attempts: u32, may_pass: bool },
}

impl Standing {
    /// The attempts in a row that have ended badly.
    pub fn attempts(self) -> u32 {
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
        Some(pause.max(took * REST))
    }
}

fn poll_interval(silent: bool) -> Duration {
    if silent { REMOTE_POLL } else { LOCAL_POLL }
}

/// How long a collection that polls waits between scans, unless `poll` says.
pub fn poll_pause(silent: bool, took: Duration) -> Duration {
    poll_interval(silent).max(took * REST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_may_pass_is_tried_ever_more_seldom_up_to_a_bound() {
        let pause = |attempts| Standing::Behind { attempts, may_pass: true }.back_off(false, Duration::ZERO).unwrap();
        assert_eq!([1, 2, 3, 7, u32::MAX].map(|attempts| pause(attempts).as_millis()), [250, 500, 1000, 8000, 8000]);
    }
}
