//! Keeps the threads that work for a mount, and the programs that they start, out of that mount.
//!
//! A thread that entered could wait for an answer that only it can give. The mount is known here by its device number,
//! so this holds wherever the mount is moved or bound. Other threads of the same process, such as a library user's own,
//! may enter.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use crate::system::process_group;

/// The group of threads that work for one registry of collections.
#[derive(Default)]
pub struct DaemonThreads {
    threads: RwLock<HashSet<Pid>>,
    /// The device of the group's own mount, and of any earlier one that was detached but is still in use.
    mounts: RwLock<Vec<u64>>,
    /// The device and inode of the directory of the group's store.
    store: Option<(u64, u64)>,
}

/// A thread's entry in a group, which is removed when the thread ends.
struct Membership(Arc<DaemonThreads>, Pid);

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.threads.write().remove(&self.1);
    }
}

/// A guard that keeps a group of threads out of a mount until it is dropped.
pub struct MountExclusion(Arc<DaemonThreads>, u64);

impl Drop for MountExclusion {
    fn drop(&mut self) {
        let mut mounts = self.0.mounts.write();
        // A later mount may have been given the same number already.
        if let Some(position) = mounts.iter().position(|&device| device == self.1) {
            mounts.remove(position);
        }
    }
}

thread_local!(static MEMBER: RefCell<Option<Membership>> = const { RefCell::new(None) });

impl DaemonThreads {
    pub fn new(store: &Path) -> Arc<Self> {
        Arc::new(Self { store: identity(store), ..Self::default() })
    }

    /// The group that the calling thread has joined, if any.
    pub fn current() -> Option<Arc<Self>> {
        MEMBER.with_borrow(|member| Some(member.as_ref()?.0.clone()))
    }

    /// Adds the calling thread to this group for the rest of its life, unless it is in a group already.
    pub fn join(self: &Arc<Self>) {
        MEMBER.with_borrow_mut(|member| {
            member.get_or_insert_with(|| {
                let thread = rustix::thread::gettid();
                self.threads.write().insert(thread);
                Membership(self.clone(), thread)
            });
        });
    }

    /// Keeps the group's threads out of the mount with this device number.
    pub fn keep_out_of(self: &Arc<Self>, (major, minor): (u32, u32)) -> MountExclusion {
        self.mounts.write().push(makedev(major, minor));
        MountExclusion(self.clone(), makedev(major, minor))
    }

    /// Whether `thread` is in this group, or belongs to a program that a thread of the group started. For any other
    /// thread the answer costs two system calls, so it can be asked for every request.
    pub fn includes(&self, thread: Pid) -> bool {
        let unreaped = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let is_our_child = |leader: &Pid| waitid(WaitId::Pid(*leader), unreaped).is_ok();
        self.threads.read().contains(&thread)
            || process_group(thread).filter(is_our_child).is_some_and(|leader| self.started().contains(&leader))
    }

    /// The group's threads, and every thread of every process that descends from one of them.
    pub fn with_descendants(&self) -> Vec<Pid> {
        let mut all: Vec<Pid> = self.threads.read().iter().copied().collect();
        let mut next = 0;
        while let Some(&thread) = all.get(next) {
            all.extend(children(thread).into_iter().flat_map(threads_of));
            next += 1;
        }
        all
    }

    /// The processes that the group's threads have started.
    fn started(&self) -> Vec<Pid> {
        self.threads.read().iter().flat_map(|&thread| children(thread)).collect()
    }
}

fn children(thread: Pid) -> Vec<Pid> {
    let list = fs::read_to_string(format!("/proc/{thread}/task/{thread}/children")).unwrap_or_default();
    list.split_whitespace().filter_map(parse_pid).collect()
}

fn threads_of(process: Pid) -> Vec<Pid> {
    let entries = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| parse_pid(entry.file_name().to_str()?)).collect()
}

fn parse_pid(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok()?)
}

/// The device and inode at `path` itself. If that is the top of a FUSE mount, its daemon is not asked.
pub fn identity(path: &Path) -> Option<(u64, u64)> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    let found = statx(CWD, path, flags, StatxFlags::INO).ok()?;
    Some((makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino))
}

/// Whether `path` itself is in the mount, or is the store, that the calling thread works for.
pub(super) fn is_own_mount_or_store(path: &Path) -> bool {
    let Some(daemon_threads) = DaemonThreads::current() else { return false };
    identity(path)
        .is_some_and(|found| Some(found) == daemon_threads.store || daemon_threads.mounts.read().contains(&found.0))
}

/// Whether an open file is in the mount that the calling thread works for.
pub(super) fn is_own_file(metadata: &Metadata) -> bool {
    MEMBER.with_borrow(|member| member.as_ref().is_some_and(|member| member.0.mounts.read().contains(&metadata.dev())))
}
