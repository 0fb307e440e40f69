//! Temporary roots: how one process tells every garbage collector what it needs.
//!
//! A process can come to need an object in two ways. If it reads a root, it first appends the root's tables to its file
//! of temporary roots. If a batch writes the object or finds it in a pack, it first locks that pack. So the file and the
//! locks always cover at least what the process needs, even while it is stopped. Now and then the process replaces both
//! by exactly what it needs, but never while garbage is being collected. docs/contributing/store-format.md says why
//! that is enough.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::system::LockMode;
use parking_lot::Mutex;

use super::failpoint;
use super::folder::{Folder, TMP};
use super::guard::Need;
use super::locks::{Lock, Locks};
use super::pack_name::PackName;

/// The name of the file of temporary roots, after the session's id.
const ROOTS_FILE: &str = "roots";

/// This process's use of a store.
pub struct Session {
    pub locks: Locks,
    state: Mutex<State>,
    /// The batches with a finished table that they have not committed. No other process could read such a table.
    pub uncommitted_tables: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// What the file of temporary roots says, or would say if it could be written.
    recorded: HashSet<Need>,
    /// The file could not be written, so [`Lock::Unrecorded`] is held instead.
    is_unrecorded: bool,
    /// The packs that are locked. Each batch that relies on one has a clone.
    packs: HashMap<PackName, PackGuard>,
    /// How many users there are of each root.
    roots: HashMap<String, usize>,
}

/// Keeps a pack from being removed by any process.
#[derive(Clone, Default)]
pub struct PackGuard(Arc<()>);

impl Session {
    pub fn begin(folder: &Folder) -> Result<Self> {
        let locks = Locks::open(folder)?;
        [Lock::Open, Lock::Session(&folder.session)].iter().try_for_each(|it| locks.wait_for(*it, LockMode::Shared))?;
        let session = Self { locks, state: Mutex::default(), uncommitted_tables: AtomicUsize::new(0) };
        let may_remove_roots = session.locks.try_take(Lock::Gc, LockMode::Shared)?;
        let removed = session.remove_stale_files(folder, may_remove_roots);
        session.locks.release(Lock::Gc);
        removed.map(|()| session)
    }

    /// Removes what dead processes have left in `tmp/`. A collection that is under way may still need to see their
    /// temporary roots, so the caller must have [`Lock::Gc`] for those to go.
    pub fn remove_stale_files(&self, folder: &Folder, may_remove_roots: bool) -> Result<()> {
        for name in folder.names(TMP)? {
            let (id, rest) = name.split_once('.').unwrap_or_default();
            let is_alive = id == folder.session || self.locks.is_held_by_another(Lock::Session(id))?;
            if !is_alive && (may_remove_roots || rest != ROOTS_FILE) {
                folder.remove(TMP, &name)?;
            }
        }
        Ok(())
    }

    /// Adds to the temporary roots. The caller must then check that the root in which it found these is still there.
    pub fn record(&self, folder: &Folder, needs: impl IntoIterator<Item = Need>) -> Result<()> {
        let mut state = self.state.lock();
        let new: Vec<Need> = needs.into_iter().filter(|need| state.recorded.insert(need.clone())).collect();
        if new.is_empty() || state.is_unrecorded || append_roots(folder, &encode(&new)?).is_ok() {
            return Ok(());
        }
        self.fall_back_to_lock(&mut state)
    }

    /// Does without the file of temporary roots, since on a full disk pins must still be served and garbage still be
    /// freed. The lock keeps other processes from collecting, and this one's collector reads `recorded`.
    fn fall_back_to_lock(&self, state: &mut State) -> Result<()> {
        state.is_unrecorded = true;
        self.locks.wait_for(Lock::Unrecorded, LockMode::Shared)
    }

    /// Locks a pack. `None` if it is being removed, or has been.
    pub fn guard_pack(&self, name: PackName, exists: impl FnOnce() -> bool) -> Result<Option<PackGuard>> {
        let mut state = self.state.lock();
        if !state.packs.contains_key(&name) {
            if !self.locks.try_take(Lock::Pack(name), LockMode::Shared)? || !exists() {
                self.locks.release(Lock::Pack(name));
                return Ok(None);
            }
            failpoint::reached("pack-locked");
        }
        Ok(Some(state.packs.entry(name).or_default().clone()))
    }

    /// The temporary roots of every process, including dead ones whose files are still there.
    pub fn all_temporary_roots(&self, folder: &Folder) -> Result<Vec<Need>> {
        let mut needs: Vec<Need> = self.state.lock().recorded.iter().cloned().collect();
        let is_of_another =
            |name: &String| name.split_once('.').is_some_and(|(id, rest)| id != folder.session && rest == ROOTS_FILE);
        for name in folder.names(TMP)?.into_iter().filter(is_of_another) {
            let bytes = fs::read(folder.file(TMP, &name)).cannot("read", &folder.shown(TMP, &name))?;
            // The last entry may be half written. Its process has then not begun to rely on it.
            let mut rest = &bytes[..];
            while let Ok((need, after)) = postcard::take_from_bytes(rest) {
                needs.push(need);
                rest = after;
            }
        }
        Ok(needs)
    }

    /// Takes [`Lock::Unrecorded`] exclusively for a garbage collection. Fails if another process has it.
    pub fn lock_out_unrecorded(&self) -> Result<()> {
        if !self.locks.try_take(Lock::Unrecorded, LockMode::Exclusive)? {
            return Err(Error::other(
                "nothing is freed, since a mount or job could not write down what it needs, as on a full disk; \
                 run `collectionfs gc` on that mount, or end it",
            ));
        }
        Ok(())
    }

    /// Puts the lock back as it was before [`Session::lock_out_unrecorded`].
    pub fn admit_unrecorded(&self) {
        let state = self.state.lock();
        let mode = if state.is_unrecorded { LockMode::Shared } else { LockMode::Unlocked };
        let _ = self.locks.try_take(Lock::Unrecorded, mode);
    }

    /// Replaces the temporary roots by `needs`, and unlocks the packs that no batch relies on. False if that must wait.
    pub fn rewrite(
        &self,
        folder: &Folder,
        needs: impl FnOnce() -> Vec<Need>,
        has_unsynced_packs: impl FnOnce() -> bool,
    ) -> Result<bool> {
        let mut state = self.state.lock();
        // A batch hands its objects to guards before it ends, so its packs are looked at before the guards are.
        let is_idle = |guard: &PackGuard| Arc::strong_count(&guard.0) == 1;
        let idle: Vec<PackName> =
            state.packs.iter().filter(|(_, guard)| is_idle(guard)).map(|(name, _)| *name).collect();
        let needs: HashSet<Need> = needs().into_iter().collect();
        // A collector must be able to read every page that the file names.
        if self.uncommitted_tables.load(Ordering::SeqCst) > 0 || has_unsynced_packs() {
            return Ok(false);
        }
        if needs != state.recorded || state.is_unrecorded {
            match replace_roots(folder, &encode(&needs)?) {
                Ok(()) if std::mem::take(&mut state.is_unrecorded) => self.locks.release(Lock::Unrecorded),
                Ok(()) => {}
                Err(_) => self.fall_back_to_lock(&mut state)?,
            }
            state.recorded = needs;
            failpoint::reached("temporary-roots-written");
        }
        for name in idle {
            state.packs.remove(&name);
            self.locks.release(Lock::Pack(name));
        }
        Ok(true)
    }

    pub fn use_root(&self, name: &str) -> Result<()> {
        let mut state = self.state.lock();
        self.locks.wait_for(Lock::Root(name), LockMode::Shared)?;
        *state.roots.entry(name.into()).or_default() += 1;
        Ok(())
    }

    pub fn release_root(&self, name: &str) {
        let mut state = self.state.lock();
        match state.roots.remove(name).unwrap_or(1) - 1 {
            0 => self.locks.release(Lock::Root(name)),
            users => _ = state.roots.insert(name.into(), users),
        }
    }

    pub fn is_root_in_use(&self, name: &str) -> Result<bool> {
        Ok(self.state.lock().roots.contains_key(name) || self.locks.is_held_by_another(Lock::Root(name))?)
    }

    pub fn end(&self, folder: &Folder) {
        if self.locks.try_take(Lock::Gc, LockMode::Shared).unwrap_or(false) {
            let _ = folder.remove(TMP, &folder.own_name(ROOTS_FILE));
        }
    }
}

fn encode<'a>(needs: impl IntoIterator<Item = &'a Need>) -> Result<Vec<u8>> {
    needs.into_iter().try_fold(Vec::new(), |bytes, need| postcard::to_extend(need, bytes)).map_err(Error::other)
}

/// The file of temporary roots is never synced, since it means nothing after a power cut.
fn append_roots(folder: &Folder, bytes: &[u8]) -> std::io::Result<()> {
    File::options().append(true).create(true).mode(0o600).open(folder.own_file(ROOTS_FILE))?.write_all(bytes)
}

fn replace_roots(folder: &Folder, bytes: &[u8]) -> std::io::Result<()> {
    let path = folder.own_file(ROOTS_FILE);
    // A supervisor may keep the file in force after this process is killed, so it must never be seen half written.
    let replaced = folder.temporary_file(bytes).is_ok_and(|(_, new)| new.persist(&path).is_ok());
    if replaced {
        return Ok(());
    }
    // On a full disk, the blocks that the file has already may be enough.
    match File::options().write(true).open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound && bytes.is_empty() => Ok(()),
        file => file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.set_len(bytes.len() as u64))),
    }
}
