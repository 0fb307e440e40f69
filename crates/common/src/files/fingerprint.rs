//! Change detection by file metadata.

use std::fs::{self, Metadata};
use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::volume::Volume;

const SECOND: i128 = 1_000_000_000;

/// A hash of a file's file system, inode, size, mtime and ctime. Its lowest bit says whether it is
/// [weak](Fingerprint::is_weak). Fingerprints are stored, so a change to how they are computed makes the next mount
/// read every source again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(NonZeroU64);

impl Fingerprint {
    /// The fingerprint as it is now, to compare with an earlier [`Fingerprint::trusted`].
    pub fn of(path: &Path, metadata: &Metadata) -> Self {
        let volume = Volume::of(path, metadata.dev());
        // A ctime with no fraction comes from a disk image or from FAT, even if an overlay hides that, and is not
        // trusted.
        let weak = !volume.has_true_ctime() || metadata.ctime_nsec() == 0;
        let fields = [
            u64::from(volume.kind).to_le_bytes(),
            volume.id.to_le_bytes(),
            // FUSE file systems have no id, so a weak fingerprint includes the device number. That number changes with
            // a reboot, but a new mount reads files with weak fingerprints again anyway.
            if weak { metadata.dev() } else { 0 }.to_le_bytes(),
            metadata.size().to_le_bytes(),
            metadata.ino().to_le_bytes(),
            metadata.mtime().to_le_bytes(),
            metadata.mtime_nsec().to_le_bytes(),
            metadata.ctime().to_le_bytes(),
            metadata.ctime_nsec().to_le_bytes(),
        ];
        let hash = blake3::hash(fields.as_flattened());
        let word = u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]);
        Self(NonZeroU64::new(word & !1 | u64::from(weak)).unwrap_or(NonZeroU64::MIN))
    }

    /// Whether the file has no true ctime, so that it can change and keep this fingerprint.
    pub fn is_weak(self) -> bool {
        self.0.get() & 1 == 1
    }

    /// The fingerprint of what `path` leads to now, or `None` if it leads to nothing.
    pub fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().map(|found| Self::of(path, &found))
    }

    /// A fingerprint that any change after this call will alter. Take it before reading the file.
    ///
    /// Two edits within one tick of the file system's clock can share a fingerprint, so this waits for
    /// the tick of the last edit to end.
    pub fn trusted(path: &Path, metadata: &Metadata) -> Self {
        let changed = i128::from(metadata.ctime()) * SECOND + i128::from(metadata.ctime_nsec());
        // Whole seconds show a file system with a coarse clock. The coarsest, FAT, counts in steps of two seconds.
        let coarse = metadata.ctime_nsec() == 0 && metadata.mtime_nsec() == 0;
        let tick_ends = changed + if coarse { 2 * SECOND } else { 0 };
        // A ctime far in the future is from another clock, and waiting would not reach it.
        let longest_wait = if coarse { 3 * SECOND } else { SECOND / 20 };
        while (0..longest_wait).contains(&(tick_ends - file_clock())) {
            std::thread::sleep(Duration::from_millis(1));
        }
        Self::of(path, metadata)
    }
}

/// The clock that the kernel takes the times of files from, in nanoseconds.
fn file_clock() -> i128 {
    let now = clock_gettime(ClockId::RealtimeCoarse);
    i128::from(now.tv_sec) * SECOND + i128::from(now.tv_nsec)
}

/// Which file this is, whatever is written to it. The creation time tells it from a later file that reuses its inode
/// number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileIdentity {
    device: u64,
    inode: u64,
    born: Option<SystemTime>,
}

impl FileIdentity {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino(), born: metadata.created().ok() }
    }
}
