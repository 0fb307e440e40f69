//! A point in time as rows and snapshots keep it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// A moment, in less space than `SystemTime`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(Rust, packed(4))]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::Realtime);
        Self { seconds: now.tv_sec, nanoseconds: now.tv_nsec as u32 }
    }

    /// `None` for a time before 1970.
    pub fn of(time: SystemTime) -> Option<Self> {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).ok()?;
        Some(Self { seconds: since.as_secs().try_into().ok()?, nanoseconds: since.subsec_nanos() })
    }

    /// As in `2024-05-01T12:00:00Z`.
    pub fn date(self) -> String {
        // Dates are shown from 1970 to 9999.
        let time = UNIX_EPOCH + Duration::from_secs(self.seconds.clamp(0, 253_402_300_799) as u64);
        humantime::format_rfc3339_seconds(time).to_string()
    }

    /// The whole seconds from this moment until now.
    pub fn age(self) -> u64 {
        Self::now().seconds.saturating_sub(self.seconds).max(0) as u64
    }

    pub fn modified(metadata: &Metadata) -> Self {
        Self { seconds: metadata.mtime(), nanoseconds: metadata.mtime_nsec() as u32 }
    }

    pub fn to_system_time(self) -> SystemTime {
        let seconds = Duration::from_secs(self.seconds.unsigned_abs());
        let whole = match self.seconds {
            0.. => UNIX_EPOCH.checked_add(seconds),
            _ => UNIX_EPOCH.checked_sub(seconds),
        };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(self.nanoseconds.into()))).unwrap_or(UNIX_EPOCH)
    }
}
