//! Locks for work that only one process should do at a time.

use std::fs;
use std::time::{Duration, Instant};

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::system::LockMode;

use super::folder::TMP;
use super::locks::{Lock, Locks};
use super::open::Store;

impl Store {
    /// Takes the lock of this name, so that one process adds what several are about to, and the others can use its
    /// result. The holder may be stopped or stuck, so this waits only while the holder's files in `tmp/` keep growing,
    /// and then gives `None`.
    pub fn lock_unless_stalled(&self, name: &str) -> Result<Option<Locks>> {
        const STALL_TIMEOUT: Duration = Duration::from_millis(500);
        let (locks, holder_lock) = (Locks::open(&self.folder)?, |id: &str| format!("{name} {id}"));
        let (mut written, mut since) = (0, Instant::now());
        while !locks.try_take(Lock::Named(name), LockMode::Exclusive)? {
            let mut files = self.folder.names(TMP)?;
            let is_of_holder = |id: &str| locks.is_held_by_another(Lock::Named(&holder_lock(id))).unwrap_or(false);
            files.retain(|file| file.split('.').next().is_some_and(is_of_holder));
            let now = files.iter().flat_map(|file| self.folder.file(TMP, file).metadata()).map(|it| it.len()).sum();
            if now != std::mem::replace(&mut written, now) {
                since = Instant::now();
            } else if since.elapsed() > STALL_TIMEOUT {
                return Ok(None);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        // This second lock tells waiting processes which files are the holder's.
        locks.try_take(Lock::Named(&holder_lock(&self.folder.session)), LockMode::Shared).map(|_| Some(locks))
    }

    /// Waits until nobody else has the lock of this name, and keeps it until the result is dropped.
    pub fn lock(&self, name: &str) -> Result<Locks> {
        let locks = Locks::open(&self.folder)?;
        locks.wait_for(Lock::Named(name), LockMode::Exclusive).map(|()| locks)
    }

    /// Like [`Store::lock`], but gives `None` in place of waiting.
    pub fn try_lock(&self, name: &str) -> Result<Option<Locks>> {
        let locks = Locks::open(&self.folder)?;
        Ok(locks.try_take(Lock::Named(name), LockMode::Exclusive)?.then_some(locks))
    }

    /// Deletes the store, unless it has a root or another user. False if it stays.
    pub fn remove_if_unused(&self) -> Result<bool> {
        let Some(session) = &self.session else { return Ok(false) };
        let is_unused = session.locks.try_take(Lock::Open, LockMode::Exclusive)? && self.root_names()?.is_empty();
        // It is moved away first, so that a process that is just opening it sees that, and starts again.
        let now = fs::read_link(self.anchor()).cannot("find", self.directory())?;
        let aside = now.with_file_name(format!(".{}", self.folder.own_name("removed")));
        let is_removed = is_unused && fs::rename(&now, &aside).is_ok();
        let removed = if is_removed { fs::remove_dir_all(&aside).cannot("remove", &aside) } else { Ok(()) };
        session.locks.wait_for(Lock::Open, LockMode::Shared).and(removed).map(|()| is_removed)
    }
}
