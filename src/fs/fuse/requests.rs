//! The handlers of the kernel's requests. Each asks [`Filesystem`], on another thread if the answer may have to wait.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{
    AccessFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner,
    Notifier, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};

use super::convert::{BLOCK, bare_attr, caller, file_type, full_attr, time_to_live};
use super::device::RESENT;
use super::handover::{Handover, Handshake};
use super::replies::{Pending, Reply, calling_thread};
use crate::fs::deferred::Abandoned;
use crate::fs::handles::DirectoryListing;
use crate::fs::kernel::{Attributes, Refusal};
use crate::fs::lookup::Found;
use crate::fs::pool::{DeferredJob, Queue};
use crate::fs::tree::{Delay, Filesystem};

/// Runs `answer` and catches its panic, since fuser does not replace a thread that dies. The dropped reply sends `EIO`.
fn catching_panics(answer: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(answer));
}

/// Answers a request for extended attributes. A `room` of 0 asks only for the size.
fn reply_sized(reply: ReplyXattr, room: u32, value: Result<Vec<u8>, Refusal>) {
    match value {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(refusal) => reply.error(refusal.into()),
    }
}

pub struct RequestHandler {
    pub filesystem: Arc<Filesystem>,
    pub handover: Arc<Handover>,
    /// Set once the mount is made.
    pub notifier: Arc<OnceLock<Notifier>>,
    /// The kernel opens files without asking. `init` sets this.
    pub no_open: bool,
    /// The kernel opens directories without asking. Before `init`, this says whether that is wanted.
    pub no_opendir: bool,
    /// How long the kernel may trust a name.
    pub name_life: Duration,
}

impl RequestHandler {
    /// Answers a lookup of `name`, or with `None` a listing: at once, or after the [`Delay`] that it needs, so that a
    /// FUSE thread stays free. A caller that works for this mount is refused.
    fn answer_when_ready<R: Reply>(
        &self,
        request: &Request,
        directory: INodeNo,
        name: Option<&[u8]>,
        reply: R,
        answer: impl FnOnce(&Filesystem, Pending<R>) + Send + 'static,
    ) {
        let number = request.request_id().0;
        self.handover.note_request(number);
        if calling_thread(request).is_some_and(|thread| self.filesystem.registry.daemon_threads().includes(thread)) {
            log::debug!("request {number}: refused, as its caller works for this mount");
            return reply.abandon(Abandoned::Deadlock);
        }
        catching_panics(|| {
            let Some(delay) = self.filesystem.delay(directory.0, name) else {
                return answer(&self.filesystem, Pending::AtOnce(reply));
            };
            let (filesystem, reply) =
                (self.filesystem.clone(), Pending::defer(&self.handover.deferred, request, reply));
            let finish = move || catching_panics(|| answer(&filesystem, reply));
            match delay {
                Delay::Open(collection) => collection.when_open(finish),
                Delay::OwnThread(queue) => {
                    self.handover.deferred.run(DeferredJob { queue, request: number, work: Box::new(finish) })
                }
                Delay::Seldom(queue) => {
                    self.handover.deferred.run_soon(DeferredJob { queue, request: number, work: Box::new(finish) })
                }
            }
        });
    }

    /// Answers a request that needs no capture. If it has a `queue` it may wait, so its caller can be interrupted, and
    /// one FUSE thread stays free.
    fn answer_soon<R: Reply>(
        &self,
        request: &Request,
        queue: impl FnOnce(&Filesystem) -> Option<Queue>,
        reply: R,
        answer: impl FnOnce(&Filesystem, Pending<R>) + Send + 'static,
    ) {
        self.handover.note_request(request.request_id().0);
        catching_panics(|| {
            let Some(queue) = queue(&self.filesystem) else {
                return answer(&self.filesystem, Pending::AtOnce(reply));
            };
            let (filesystem, reply) =
                (self.filesystem.clone(), Pending::defer(&self.handover.deferred, request, reply));
            let work = Box::new(move || answer(&filesystem, reply));
            self.handover.deferred.run_soon(DeferredJob { queue, request: request.request_id().0, work });
        });
    }

    /// Answers from an inode's attributes, or fails if it has none.
    fn with_attributes<R: Reply>(
        &self,
        request: &Request,
        inode: INodeNo,
        reply: R,
        send: impl FnOnce(R, Attributes) + Send + 'static,
    ) {
        let answer = move |filesystem: &Filesystem, reply: Pending<R>| reply.send(filesystem.attributes(inode.0), send);
        self.answer_soon(request, |filesystem| filesystem.attributes_queue(inode.0), reply, answer);
    }

    /// Answers from the listing that a directory was opened with or, if it was not opened, from the one that it has now.
    fn with_listing<R: Reply>(
        &self,
        request: &Request,
        (directory, handle): (INodeNo, FileHandle),
        reply: R,
        answer: impl FnOnce(&Filesystem, &DirectoryListing, Pending<R>) + Send + 'static,
    ) {
        let (caller, no_opendir) = (caller(request), self.no_opendir);
        let answer = move |filesystem: &Filesystem, reply: Pending<R>| {
            let listing = match no_opendir {
                true => filesystem.listing(directory.0, caller).map(Arc::new),
                false => filesystem.opened_listing(handle.0),
            };
            match listing {
                Ok(listing) => answer(filesystem, &listing, reply),
                Err(refusal) => reply.claim().into_iter().for_each(|reply| reply.fail(refusal.into())),
            }
        };
        match no_opendir {
            true => self.answer_when_ready(request, directory, None, reply, answer),
            false => self.answer_soon(request, |filesystem| filesystem.listing_queue(handle.0), reply, answer),
        }
    }
}

fn answer_read(filesystem: &Filesystem, inode: INodeNo, offset: u64, size: u32, reply: Pending<ReplyData>) {
    collectionfs_store::failpoint::reached(if offset == 0 { "read" } else { "later-read" });
    reply.send(filesystem.read(inode.0, offset, size as usize), |reply, pieces| {
        reply.data_vectored(&Vec::from_iter(pieces.iter().map(|piece| IoSlice::new(piece))));
    });
}

/// A request with no handler here gets `ENOSYS`, after which the kernel deals with it alone.
impl fuser::Filesystem for RequestHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let (fuser::Version(major, minor), capabilities) = (config.kernel_abi(), config.capabilities().bits());
        let _ = self.handover.handshake.set(Handshake { version: (major, minor), capabilities });
        // Without this, a lookup that waits for a capture would hold up its whole directory.
        let needed = InitFlags::FUSE_PARALLEL_DIROPS;
        let optional = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let granted = config.capabilities() & if self.handover.basic { needed } else { needed | optional };
        let granted = config.add_capabilities(granted).map_or(InitFlags::empty(), |()| granted);
        self.no_open = granted.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        self.no_opendir &= granted.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (number, caller, owned) = (request.request_id().0, caller(request), name.as_bytes().to_vec());
        let name_life = self.name_life;
        self.answer_when_ready(request, parent, Some(name.as_bytes()), reply, move |filesystem, reply| {
            let found = filesystem.lookup(parent.0, &owned, caller);
            log::debug!("request {number}: {found:?}");
            let attributes = found.as_ref().ok().and_then(|found| found.attributes);
            if attributes.is_none() {
                collectionfs_store::failpoint::reached("missing-name");
            }
            let Some(reply) = reply.claim() else {
                return attributes.into_iter().for_each(|unsent| filesystem.forget(unsent.inode, 1));
            };
            match found {
                Ok(Found { attributes: Some(attributes), lasting }) => {
                    let name_life = if lasting { name_life } else { Duration::ZERO };
                    reply.entry_with_ttls(
                        &time_to_live(&attributes),
                        &name_life,
                        &full_attr(attributes),
                        Generation(0),
                    );
                }
                // Never cached: some kernels after 6.18 ignore the invalidation of a missing name.
                Ok(Found { attributes: None, .. }) => reply.error(Errno::ENOENT),
                Err(refusal) => reply.error(refusal.into()),
            }
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        catching_panics(|| self.filesystem.forget(inode.0, count));
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.with_attributes(request, inode, reply, |reply, attributes| {
            reply.attr(&time_to_live(&attributes), &full_attr(attributes));
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        catching_panics(|| match self.filesystem.link_target(inode.0) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(refusal) => reply.error(refusal.into()),
        });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // After this error the kernel opens files by itself, and keeps their pages.
        if self.no_open {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if offset > 0 {
            collectionfs_store::failpoint::reached("later-read-arriving");
        }
        let pending = self.filesystem.ahead.begin_read(inode.0);
        let answer = move |filesystem: &Filesystem, reply| {
            answer_read(filesystem, inode, offset, size, reply);
            drop(pending);
        };
        self.answer_soon(request, |filesystem| filesystem.read_queue(inode.0), reply, answer);
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.no_opendir {
            // After this error the kernel opens directories by itself, and keeps their listings.
            return reply.error(Errno::ENOSYS);
        }
        let (caller, basic, deferred) = (caller(request), self.handover.basic, self.handover.deferred.clone());
        let (notifier, number) = (self.notifier.clone(), request.request_id().0);
        self.answer_when_ready(request, inode, None, reply, move |filesystem, reply| {
            let (opened, reply) = match (filesystem.open_directory(inode.0, number & !RESENT, caller), reply.claim()) {
                (Ok(opened), Some(reply)) => (opened, reply),
                (Ok(unsent), None) => return filesystem.close_directory(unsent.handle),
                (Err(refusal), reply) => return reply.into_iter().for_each(|reply| reply.error(refusal.into())),
            };
            let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
            flags.set(FopenFlags::FOPEN_CACHE_DIR, opened.cached && !basic);
            if opened.keep_cache {
                return reply.opened(FileHandle(opened.handle), flags);
            }
            // Leaving out FOPEN_KEEP_CACHE should drop the old listing, but from 6.9 to 6.12 may not.
            let work = Box::new(move || {
                notifier.get().inspect(|notifier| _ = notifier.inval_inode(inode, 0, 0));
                reply.opened(FileHandle(opened.handle), flags);
            });
            deferred.run(DeferredJob { queue: Queue::Notifications, request: number, work });
        });
    }

    fn readdir(&self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.with_listing(request, (inode, handle), reply, move |filesystem, listing, mut reply| {
            let listed = filesystem.list(listing, offset, false, |entry| {
                let (inode, name) = (INodeNo(entry.inode), OsStr::from_bytes(entry.name));
                reply.fill(|reply| reply.add(inode, entry.next, file_type(entry.kind), name)) == Some(false)
            });
            reply.send(listed, |reply, ()| reply.ok());
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let name_life = self.name_life;
        self.with_listing(request, (inode, handle), reply, move |filesystem, listing, mut reply| {
            let mut counted = Vec::new();
            let listed = filesystem.list(listing, offset, true, |entry| {
                // An entry without attributes gets an impossible size, so that the kernel lists it but forgets it at
                // once. Inode 0 would do the same, but fuser would put that number in the listing too.
                let attributes = entry.attributes.map_or(bare_attr(entry.inode, entry.kind, u64::MAX), full_attr);
                let (inode, name) = (INodeNo(entry.inode), OsStr::from_bytes(entry.name));
                let is_full =
                    reply.fill(|reply| reply.add(inode, entry.next, name, &name_life, &attributes, Generation(0)));
                counted.extend((is_full == Some(false) && !matches!(entry.name, b"." | b"..")).then_some(entry.inode));
                is_full == Some(false)
            });
            match (listed, reply.claim()) {
                (Ok(()), Some(reply)) => reply.ok(),
                (Err(refusal), Some(reply)) => reply.error(refusal.into()),
                (_, None) => counted.into_iter().for_each(|unsent| filesystem.forget(unsent, 1)),
            }
        });
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        catching_panics(|| self.filesystem.close_directory(handle.0));
        reply.ok();
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.handover.note_request(request.request_id().0);
        catching_panics(|| {
            let (members, bytes) = self.filesystem.totals();
            reply.statfs(bytes.div_ceil(BLOCK.into()), 0, 0, members, 0, BLOCK, 255, BLOCK);
        });
        self.handover.stop_if_draining();
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        catching_panics(|| {
            reply_sized(
                reply,
                room,
                self.filesystem.extended_attribute(inode.0, name.as_bytes()).map(String::into_bytes),
            )
        });
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let names = |all: Vec<(&str, String)>| all.iter().flat_map(|(name, _)| name.bytes().chain([0])).collect();
        catching_panics(|| reply_sized(reply, room, self.filesystem.extended_attributes(inode.0).map(names)));
    }

    /// The kernel asks this only in a private mount, whose one user may read everything.
    fn access(&self, request: &Request, inode: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.with_attributes(request, inode, reply, move |reply, attributes| {
            if mask.contains(AccessFlags::W_OK) {
                reply.error(Errno::EROFS);
            } else if mask.contains(AccessFlags::X_OK) && attributes.access.mode & 0o111 == 0 {
                reply.error(Errno::EACCES);
            } else {
                reply.ok();
            }
        });
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
