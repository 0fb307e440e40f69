//! Making the mount, and sending the kernel notifications about its caches.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, MountOption, Notifier, SessionACL};

use super::convert::name_life;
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
pub struct FuseSession(fuser::Session<RequestHandler>);

impl FuseSession {
    pub fn mount(filesystem: &Arc<Filesystem>, mountpoint: &Path, settings: MountSettings) -> io::Result<Self> {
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
        let notifier = Arc::new(OnceLock::new());
        let handler = RequestHandler {
            filesystem: filesystem.clone(),
            deferred,
            notifier: notifier.clone(),
            basic,
            no_open: false,
            no_opendir: never_changes,
            name_life: name_life(never_changes),
        };
        let session = fuser::Session::new(handler, mountpoint, &config)?;
        let _ = notifier.set(session.notifier());
        filesystem.attach(Box::new(CacheNotifier { notifier: session.notifier(), basic, never_changes }));
        Ok(Self(session))
    }

    /// The open `/dev/fuse`. The connection lasts while any copy of it does.
    pub fn device(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// Returns when the mount has gone.
    pub fn serve(self) -> io::Result<()> {
        self.0.run()
    }
}

/// [`Kernel`] for a real mount.
struct CacheNotifier {
    notifier: Notifier,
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
}
