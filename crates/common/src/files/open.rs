//! Opening a source file.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicI32, Ordering};

use super::daemon_threads::is_own_file;

/// Opens a regular file, and refuses anything else. A plain `open` of a pipe would block, and this does not.
pub fn open_regular(path: &Path) -> io::Result<(File, Metadata)> {
    let file = match open(path, libc::O_NONBLOCK) {
        // A file server has a lease on the file. A blocking open waits until that is given up, or until
        // `fs.lease-break-time` has passed. It goes through the descriptor, so that no pipe can take the file's place.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            let (leased, _) = checked(open(path, libc::O_PATH)?)?;
            open(Path::new(&format!("/proc/self/fd/{}", leased.as_raw_fd())), 0)?
        }
        opened => opened?,
    };
    checked(file)
}

fn open(path: &Path, flags: i32) -> io::Result<File> {
    /// Leaving access times alone spares the source's disk a write, but only an owner may ask for it.
    static NO_ATIME: AtomicI32 = AtomicI32::new(libc::O_NOATIME);
    let open = |more: i32| File::options().read(true).custom_flags(flags | libc::O_NOCTTY | more).open(path);
    match open(NO_ATIME.load(Ordering::Relaxed)) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            NO_ATIME.store(0, Ordering::Relaxed);
            open(0)
        }
        opened => opened,
    }
}

/// Refuses anything but a regular file outside our own mount.
fn checked(file: File) -> io::Result<(File, Metadata)> {
    let metadata = file.metadata()?;
    if is_own_file(&metadata) {
        Err(io::Error::other("it lies inside the mount point"))
    } else if metadata.is_dir() {
        Err(io::Error::other("it is a directory, not a file"))
    } else if !metadata.is_file() {
        Err(io::Error::other("it is a pipe, socket or device, not a file"))
    } else {
        Ok((file, metadata))
    }
}
