//! How a store's user tells other processes which objects, packs and roots it still needs.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_common::system::LockMode;

use super::folder::PACKS;
use super::locks::{Lock, Locks};
use super::open::Store;
use super::pack::{Pack, PackStage};
use super::session::{PackGuard, Session};

/// Tells other processes that a root is still wanted, until it is dropped.
pub struct RootInUse(Arc<Store>, String);

impl Store {
    /// Tells other processes that this one needs no more than its guards and batches do now. False if that has to be
    /// tried again later, because garbage is being collected or a snapshot is half made.
    pub fn renew_temporary_roots(&self) -> Result<bool> {
        let Some(session) = &self.session else { return Ok(true) };
        let Some(_not_while_collecting) = self.collecting.try_lock() else { return Ok(false) };
        self.sync()?;
        if !session.locks.try_take(Lock::Gc, LockMode::Shared)? {
            return Ok(false);
        }
        let renewed = self.rewrite_temporary_roots(session);
        session.locks.release(Lock::Gc);
        renewed
    }

    /// The caller must have [`Lock::Gc`].
    pub(super) fn rewrite_temporary_roots(&self, session: &Session) -> Result<bool> {
        let is_unsynced = |pack: &Arc<Pack>| pack.stage() == PackStage::Unsynced;
        session.rewrite(&self.folder, || self.guards.needs(), || self.index.packs().iter().any(is_unsynced))
    }

    /// Keeps a pack for as long as the result lives. `None` if it is being removed, or has been.
    pub(super) fn guard_pack(&self, pack: &Pack) -> Result<Option<PackGuard>> {
        let Some(session) = &self.session else { return Ok(Some(PackGuard::default())) };
        session.guard_pack(pack.name, || match pack.stage() {
            PackStage::Uncommitted | PackStage::Unsynced => true,
            PackStage::Synced => self.folder.file(PACKS, &pack.name.file_name()).exists(),
            PackStage::Removed => false,
        })
    }

    pub fn use_root(self: &Arc<Self>, name: &str) -> Result<RootInUse> {
        if let Some(session) = &self.session {
            session.use_root(name)?;
        }
        Ok(RootInUse(self.clone(), name.into()))
    }

    /// Whether any process has a [`RootInUse`] for this name.
    pub fn is_root_in_use(&self, name: &str) -> Result<bool> {
        self.session.as_ref().map_or(Ok(false), |session| session.is_root_in_use(name))
    }

    pub fn has_other_users(&self) -> Result<bool> {
        self.session.as_ref().map_or(Ok(false), |session| session.locks.is_held_by_another(Lock::Open))
    }

    /// The descriptor that has this process's locks. While any process keeps a copy of it, all that this one needs
    /// stays in the store, even after this one has died.
    pub fn lock_descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.session.as_ref().map(|session| session.locks.file().as_fd())
    }

    /// Takes a copy of a dead process's [`Store::lock_descriptor`]. If that process was collecting garbage, this lets
    /// others do so again. The locks that keep what it needed stay.
    pub fn release_gc_locks_of(&self, descriptor: File) -> Result<()> {
        let dead = Locks::of_descriptor(descriptor, &self.folder);
        // A shared lock stays, since it protects what the dead process could not write to its temporary roots.
        if Locks::open(&self.folder)?.is_exclusive_to_another(Lock::Unrecorded)? {
            dead.release(Lock::Unrecorded);
        }
        dead.release(Lock::Gc);
        Ok(())
    }
}

impl Drop for RootInUse {
    fn drop(&mut self) {
        self.0.session.iter().for_each(|session| session.release_root(&self.1));
    }
}
