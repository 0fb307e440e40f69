//! Getting a directory ready to be mounted on, and taking a mount off it.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use collectionfs_common::error::{Error, IoContext, Result, cause};
use collectionfs_common::text::{one_line, show_path};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::address;
use super::table::{self, Mounted};

/// A directory that is reserved for one mount. Dropping it removes the directories that were made for it, unless
/// [`Mountpoint::keep`] was called.
pub struct Mountpoint {
    path: PathBuf,
    /// The directory, open and locked until it is mounted on. `None` if it may not be read.
    reserved: Option<File>,
    /// The directories that were missing, deepest first.
    made: Vec<PathBuf>,
}

impl Mountpoint {
    /// Clears a dead mount of ours from `path`, and makes the directory if it is missing.
    pub fn prepare(path: &Path) -> Result<Self> {
        // A mount that was just interrupted may take a moment to let go.
        for _ in 0..50 {
            match Self::reserve(path)? {
                Some(mountpoint) => return Ok(mountpoint),
                None => std::thread::sleep(std::time::Duration::from_millis(30)),
            }
        }
        Err(Error::other(format!(
            "{} is being mounted by another collectionfs; wait for that one, or choose another mount point",
            show_path(path)
        )))
    }

    /// Locks the directory, or gives `None` if another process has. A lock is needed since the first capture comes
    /// before the mount, so the mount table cannot tell who was first.
    fn reserve(path: &Path) -> Result<Option<Self>> {
        clear(path)?;
        let absolute = std::path::absolute(path).cannot("find", path)?;
        let made =
            absolute.ancestors().take_while(|above| above.symlink_metadata().is_err()).map(Path::to_owned).collect();
        let mut mountpoint = Self { path: absolute, reserved: None, made };
        if mountpoint.path.metadata().is_ok_and(|found| !found.is_dir()) {
            return Err(Error::usage(format!("the mount point {} is not a directory", show_path(path))));
        }
        std::fs::create_dir_all(path).cannot("make the mount point", path)?;
        mountpoint.path = path.canonicalize().cannot("find", path)?;
        mountpoint.reserved = File::open(path).ok();
        if let Some(Err(TryLockError::WouldBlock)) = mountpoint.reserved.as_ref().map(File::try_lock) {
            // The process that has the lock needs the directories.
            mountpoint.keep();
            return Ok(None);
        }
        // Another process may have mounted, and released its lock, since the first `clear`.
        clear(path).map(|()| Some(mountpoint))
    }

    /// Its canonical path now, which is another one if a directory above it was renamed.
    pub fn path(&self) -> PathBuf {
        let now = |directory: &File| std::fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).ok();
        self.reserved.as_ref().and_then(now).unwrap_or_else(|| self.path.clone())
    }

    /// Keeps the directories that were made, and ends the reservation. Call it once the directory is mounted on.
    pub fn keep(&mut self) {
        self.made.clear();
        self.reserved = None;
    }
}

/// Detaches dead mounts of ours from `path`, and refuses a living one.
fn clear(path: &Path) -> Result<()> {
    while let Some(mount) = table::at(path)? {
        let shown = show_path(&mount.point);
        if !is_dead(&mount) {
            return Err(Error::other(format!(
                "{shown} is mounted already; `collectionfs unmount {shown}` ends that mount"
            )));
        }
        log::info!("clearing the dead mount at {shown}");
        detach(&mount)?;
    }
    Ok(())
}

impl Drop for Mountpoint {
    fn drop(&mut self) {
        self.made.iter().for_each(|directory| _ = std::fs::remove_dir(directory));
    }
}

/// Whether the daemon of a mount has died.
pub(super) fn is_dead(mount: &Mounted) -> bool {
    match rustix::fs::statfs(&mount.point) {
        Err(Errno::NOTCONN | Errno::CONNABORTED) => true,
        // The kernel answers for another user's mount without asking its daemon.
        _ => {
            mount.owner != rustix::process::geteuid().as_raw()
                && address::connect_by_name(mount).is_none()
                && address::connect_by_store(mount).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        }
    }
}

/// Takes the mount out of the tree now, even if it is in use.
pub(super) fn detach(mount: &Mounted) -> Result<()> {
    take_off(mount, true).cannot("unmount", &mount.point)
}

/// Unmounts with the system call or, if that is not permitted, with `fusermount3`.
pub(super) fn take_off(mount: &Mounted, lazy: bool) -> io::Result<()> {
    if mount.is_covered() {
        return Err(io::Error::other("another mount covers it; unmount that first"));
    }
    let point = &mount.point;
    match rustix::mount::unmount(point, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {}
        done => return Ok(done?),
    }
    let mut helper = Command::new("fusermount3");
    helper.arg(if lazy { "-uz" } else { "-u" }).arg("--").arg(point).env("LC_ALL", "C");
    let output = helper
        .output()
        .map_err(|error| io::Error::other(format!("fusermount3: {}; {INSTALL_FUSE3}", cause(&error))))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.contains("busy") => Err(io::ErrorKind::ResourceBusy.into()),
        message => Err(io::Error::other(one_line(message))),
    }
}

const INSTALL_FUSE3: &str = "install the fuse3 package, as in `sudo apt install fuse3`";

/// Says why mounting failed, and what mends it.
pub(super) fn explain(error: &io::Error, point: &Path) -> Error {
    let text = one_line(cause(error).trim());
    let reason = match File::options().read(true).write(true).open("/dev/fuse") {
        Err(device) if device.kind() == io::ErrorKind::PermissionDenied => format!(
            "/dev/fuse: {}; let users open it with `sudo chmod 666 /dev/fuse`, or give a container `--device /dev/fuse`",
            cause(&device)
        ),
        Err(device) => format!(
            "/dev/fuse: {}; load the driver with `sudo modprobe fuse`, or give a container `--device /dev/fuse`",
            cause(&device)
        ),
        Ok(_) if text.contains("no FUSE mount helper") => {
            format!("only root can mount without fusermount3; {INSTALL_FUSE3}")
        }
        Ok(_) if text.contains("user_allow_other") => {
            "--allow-other needs root, or a line `user_allow_other` in /etc/fuse.conf".into()
        }
        Ok(_) if text.contains("write access") => format!("{text}; choose a mount point that you own"),
        Ok(_) if text.contains("not permitted") => {
            format!("{text}; a container needs `--cap-add SYS_ADMIN`, and a service must not have NoNewPrivileges")
        }
        Ok(_) => text,
    };
    Error::other(format!("cannot mount on {}: {reason}", show_path(point)))
}
