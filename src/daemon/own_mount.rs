//! Finding this process's own mount again, and hearing of its end.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use collectionfs_common::error::Result;

use super::table::{self, Mounted};

/// A callback for when the mount has gone. It is called on another thread, and perhaps twice.
pub type Ended = Arc<dyn Fn(Result<()>) + Send + Sync>;

/// The mount that this process made. It is known by its id and device, since its path may change.
pub struct OwnMount {
    /// Its line in the mount table when it was made.
    pub made: Mounted,
    gone: AtomicBool,
}

impl OwnMount {
    pub fn new(made: Mounted) -> Self {
        Self { made, gone: AtomicBool::new(false) }
    }

    /// Its line in the mount table now. `None` if it was unmounted.
    pub fn entry(&self) -> Option<Mounted> {
        let is_it = |mount: &Mounted| {
            (mount.id, mount.device, &mount.store) == (self.made.id, self.made.device, &self.made.store)
        };
        table::all().ok()?.into_iter().find(is_it).filter(|_| !self.gone.load(Ordering::Relaxed))
    }

    /// The mount point now or, once it is unmounted, the original one.
    pub fn point(&self) -> PathBuf {
        self.entry().map_or_else(|| self.made.point.clone(), |mount| mount.point)
    }

    /// Records that the kernel has ended the mount, and so may give its id and device to another.
    pub fn forget(&self) {
        self.gone.store(true, Ordering::Relaxed);
    }
}
