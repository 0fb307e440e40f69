//! The lock by which runs of one source take turns at choosing a store and taking a snapshot.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::{Store, TURN};

use crate::collection::stores;

/// The right to choose among a store and its annexes, which one `run` has at a time.
pub struct Turn {
    pub store: PathBuf,
    /// Whether this run made the store's directory.
    pub store_is_new: bool,
    _lock: File,
}

impl Turn {
    /// Makes the store's directory if it is missing, and waits until no other run has the turn.
    pub fn wait_for(store: &Path) -> Result<Self> {
        const PAUSE: Duration = Duration::from_millis(5);
        const QUIET_PAUSES: u32 = 400;
        let mut pauses = 0;
        loop {
            let store_is_new = store.symlink_metadata().is_err();
            DirBuilder::new().recursive(true).mode(0o700).create(store).cannot("make the store", store)?;
            // A directory that cannot be a store is left untouched.
            if let Some(refusal) = Store::visit_roots(store).err().filter(|_| !store.join(TURN).exists()) {
                return Err(refusal);
            }
            let lock = File::options().append(true).create(true).open(store.join(TURN));
            let lock = lock.cannot("open the store", store)?;
            while !try_lock(&lock).cannot("lock", &store.join(TURN))? {
                pauses += 1;
                if pauses == QUIET_PAUSES {
                    log::info!("waiting for the snapshot that another run is taking in {}", show_path(store));
                }
                std::thread::sleep(PAUSE);
            }
            // A first run that fails removes the store with this lock file. The loop then starts again.
            if lock.metadata().cannot("open the store", store)?.nlink() > 0 {
                let store = store.canonicalize().cannot("open the store", store)?;
                return Ok(Self { store_is_new: store_is_new && !stores::is_store(&store), store, _lock: lock });
            }
        }
    }

    /// The turn, unless a run has it or it cannot be taken.
    pub fn if_free(store: &Path) -> Option<Self> {
        let lock = File::options().append(true).create(true).open(store.join(TURN)).ok()?;
        try_lock(&lock).ok()?.then(|| Self { store: store.into(), store_is_new: false, _lock: lock })
    }
}

/// False if another process has the lock.
fn try_lock(file: &File) -> std::io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
