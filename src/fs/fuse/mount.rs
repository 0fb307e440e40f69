//! Making the mount, and sending the kernel notifications about its caches.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, MountOption, Notifier, SessionACL};

use super::convert::name_life;
use super::device::has_inode;
use super::handover::{Handover, Handshake, replace_descriptor};
use super::requests::RequestHandler;
use crate::fs::deferred::Deferred;
use crate::fs::kernel::Kernel;
use crate::fs::tree::Filesystem;

/// What the mount table gives as the type, after `fuse.`.
pub const SUBTYPE: &str = "collectionfs";
/// Set this to serve as if the kernel had none of the optional features.
const BASIC_VARIABLE: &str = "COLLECTIONFS_BASIC_FUSE";

/// How a mount is made.
pub struct MountSettings<'a> {
    /// What the mount table shows in place of a device.
    pub source: &'a str,
    pub no_exec: bool,
    /// The mount's snapshot will never be replaced. A listing then cannot change under a reader, so `opendir` is
    /// skipped.
    pub never_changes: bool,
}

/// A mount that is waiting to be served.
pub struct FuseSession {
    session: fuser::Session<RequestHandler>,
    pub handover: Arc<Handover>,
}

impl FuseSession {
    pub fn mount(filesystem: &Arc<Filesystem>, mountpoint: &Path, settings: MountSettings) -> io::Result<Self> {
        Self::new(filesystem, settings, |handler, config| fuser::Session::new(handler, mountpoint, &config))
    }

    /// Goes on with the connection of a mount that an earlier daemon made with the same settings.
    pub fn resume(
        filesystem: &Arc<Filesystem>,
        (device, handshake): (OwnedFd, Handshake),
        settings: MountSettings,
    ) -> io::Result<Self> {
        let resumed = Self::new(filesystem, settings, |handler, config| {
            let (stand_in, _kernel) = handshake.replay()?;
            let session = fuser::Session::from_fd(handler, stand_in, config.acl, config)?;
            replace_descriptor(session.as_fd(), device.as_fd()).map(|()| session)
        })?;
        resumed.handover.recover_requests(device.into()).map(|()| resumed)
    }

    fn new(
        filesystem: &Arc<Filesystem>,
        settings: MountSettings,
        connect: impl FnOnce(RequestHandler, fuser::Config) -> io::Result<fuser::Session<RequestHandler>>,
    ) -> io::Result<Self> {
        let MountSettings { source, no_exec, never_changes } = settings;
        let mut config = fuser::Config::default();
        // `MountOption::Subtype` is dropped from a direct mount.
        let subtype = MountOption::CUSTOM(format!("subtype={SUBTYPE}"));
        config.mount_options = vec![MountOption::RO, MountOption::NoAtime, MountOption::FSName(source.into()), subtype];
        config.mount_options.extend(no_exec.then_some(MountOption::NoExec));
        if filesystem.shared {
            config.mount_options.push(MountOption::DefaultPermissions);
            config.acl = SessionACL::All;
        }
        // One thread more than there are cores, since the last free one takes no slow work.
        let threads = std::thread::available_parallelism().map_or(1, usize::from).clamp(2, 8) + 1;
        config.n_threads = Some(threads);
        let basic = std::env::var_os(BASIC_VARIABLE).is_some();
        let deferred = Deferred::new(filesystem.registry.daemon_threads().clone(), threads);
        let (notifier, handover) = (Arc::new(OnceLock::new()), Arc::new(Handover::new(deferred, basic, threads)));
        let handler = RequestHandler {
            filesystem: filesystem.clone(),
            handover: handover.clone(),
            notifier: notifier.clone(),
            no_open: false,
            no_opendir: never_changes,
            name_life: name_life(never_changes),
        };
        let session = connect(handler, config)?;
        let device = session.as_fd().try_clone_to_owned()?.into();
        let _ = notifier.set(session.notifier());
        filesystem.attach(Box::new(CacheNotifier { notifier: session.notifier(), device, basic, never_changes }));
        Ok(Self { session, handover })
    }

    /// The open `/dev/fuse`. The connection lasts while any copy of it does.
    pub fn device(&self) -> BorrowedFd<'_> {
        self.session.as_fd()
    }

    /// Returns when the mount has gone.
    pub fn serve(self) -> io::Result<()> {
        self.session.run()
    }
}

/// [`Kernel`] for a real mount.
struct CacheNotifier {
    notifier: Notifier,
    device: File,
    /// Whether [`BASIC_VARIABLE`] is set.
    basic: bool,
    never_changes: bool,
}

/// Errors are ignored: a notification fails only if the kernel has nothing cached or the mount is going.
impl Kernel for CacheNotifier {
    fn forget_name(&self, parent: u64, name: &[u8]) {
        let _ = self.notifier.inval_entry(INodeNo(parent), OsStr::from_bytes(name));
    }

    fn forget_attributes(&self, inode: u64) {
        let _ = self.notifier.inval_inode(INodeNo(inode), -1, 0);
    }

    fn forget_listing(&self, directory: u64) {
        if self.never_changes {
            // Up to Linux 6.18, forgetting any name takes the directory's lock, and so waits for a listing under way.
            self.forget_name(directory, b"-");
            let _ = self.notifier.inval_inode(INodeNo(directory), 0, 0);
        }
    }

    fn offer(&self, inode: u64, offset: u64, bytes: &[u8]) {
        if !self.basic {
            let _ = self.notifier.store(INodeNo(inode), offset, bytes);
        }
    }

    fn knows(&self, inode: u64) -> bool {
        has_inode(&self.device, inode)
    }
}
