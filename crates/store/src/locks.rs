//! The locks by which the processes that share a store know of each other.
//!
//! Each is a lock on one byte of the file `format`, far past its end. Such locks take no room on a full disk, mean the
//! same in every PID and network namespace, stay while their process is stopped, and go when it dies.

use std::fs::File;
use std::path::PathBuf;

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::system::{LockMode, is_byte_locked, lock_byte};

use super::folder::Folder;
use super::format::FORMAT_FILE;
use super::pack_name::PackName;

#[derive(Clone, Copy)]
pub enum Lock<'a> {
    /// Exclusive while garbage is collected. Shared while temporary roots are rewritten or removed.
    Gc,
    /// Shared by each process that could not write its temporary roots. Exclusive while garbage is collected.
    Unrecorded,
    /// Shared by every process that has the store open. Exclusive while an unused store is removed.
    Open,
    /// Held by the process with this session id, for as long as it lives.
    Session(&'a str),
    /// Shared by each process that relies on the pack. Exclusive while it is being removed.
    Pack(PackName),
    /// Shared by each process that means to use the root again.
    Root(&'a str),
    /// Exclusive, under a name that the store's user chooses.
    Named(&'a str),
}

impl Lock<'_> {
    fn offset(self) -> i64 {
        let name = match self {
            Self::Gc => "gc".into(),
            Self::Unrecorded => "unrecorded".into(),
            Self::Open => "open".into(),
            Self::Session(id) => format!("session {id}"),
            Self::Pack(name) => format!("pack {}", name.file_name()),
            Self::Root(name) => format!("root {name}"),
            Self::Named(name) => format!("named {name}"),
        };
        (u64::from_le_bytes(blake3::hash(name.as_bytes()).as_bytes().as_chunks().0[0]) >> 2) as i64
    }
}

/// One owner of locks, which is one open file. Two owners conflict even within a process. Dropping an owner releases
/// all of its locks.
pub struct Locks {
    file: File,
    shown: PathBuf,
}

impl Locks {
    pub(super) fn open(folder: &Folder) -> Result<Self> {
        let shown = folder.path.join(FORMAT_FILE);
        let file = File::options().read(true).write(true).open(folder.anchor.join(FORMAT_FILE));
        Ok(Self { file: file.cannot("open", &shown)?, shown })
    }

    /// The owner behind a descriptor that came from another process.
    pub(super) fn of_descriptor(file: File, folder: &Folder) -> Self {
        Self { file, shown: folder.path.join(FORMAT_FILE) }
    }

    /// False if another owner is in the way.
    pub(super) fn try_take(&self, lock: Lock, mode: LockMode) -> Result<bool> {
        lock_byte(&self.file, lock.offset(), mode, false).cannot("lock", &self.shown)
    }

    pub(super) fn wait_for(&self, lock: Lock, mode: LockMode) -> Result<()> {
        lock_byte(&self.file, lock.offset(), mode, true).map(drop).cannot("lock", &self.shown)
    }

    /// A lock that cannot be released only keeps garbage for longer, so that is no error.
    pub(super) fn release(&self, lock: Lock) {
        let _ = self.try_take(lock, LockMode::Unlocked);
    }

    pub(super) fn is_held_by_another(&self, lock: Lock) -> Result<bool> {
        is_byte_locked(&self.file, lock.offset()).cannot("lock", &self.shown)
    }

    /// Whether another owner has the lock exclusively. This owner must not have it, since it is released afterwards.
    pub(super) fn is_exclusive_to_another(&self, lock: Lock) -> Result<bool> {
        let is_taken = self.try_take(lock, LockMode::Shared)?;
        self.release(lock);
        Ok(!is_taken)
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }
}
