//! Changing a directory through its descriptor, so that no link and no rename can lead a change elsewhere.

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat, chmod, fstat, mkdirat, openat, statat, unlinkat};
use rustix::io::Errno;

/// An `O_PATH` descriptor needs no permission on the directory itself.
const AS_DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// An open directory. Each `name` that its methods take is a single part of a path.
pub struct OpenDirectory {
    pub fd: OwnedFd,
    /// Where the directory was when it was opened. This is for messages only.
    pub path: PathBuf,
}

impl OpenDirectory {
    /// Fails if the last part of `path` is a link.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { fd: openat(CWD, path, AS_DIRECTORY, Mode::empty()).cannot("open", path)?, path: path.into() })
    }

    pub fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path.join(OsStr::from_bytes(name))
    }

    pub fn stat(&self) -> Result<Stat> {
        fstat(&self.fd).cannot("examine", &self.path)
    }

    /// The subdirectory of this name. `None` if there is nothing, or something else, such as a link.
    pub fn child(&self, name: &[u8]) -> Result<Option<Self>> {
        match openat(&self.fd, name, AS_DIRECTORY, Mode::empty()) {
            Ok(fd) => Ok(Some(Self { fd, path: self.path_of(name) })),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            Err(errno) => Err(errno).cannot("open", &self.path_of(name)),
        }
    }

    /// The subdirectory of this name, which is made with `mode` if it is missing. Other threads may be making it too.
    pub fn make_child(&self, name: &[u8], mode: u32) -> Result<Self> {
        if let Some(child) = self.child(name)? {
            return Ok(child);
        }
        match mkdirat(&self.fd, name, Mode::from_raw_mode(mode)) {
            Ok(()) | Err(Errno::EXIST) => self.child(name)?.ok_or(Errno::EXIST),
            Err(errno) => Err(errno),
        }
        .cannot("make the directory", &self.path_of(name))
    }

    /// Makes a file. It fails if the name is taken, even by a dangling link.
    pub fn create(&self, name: &[u8], mode: u32) -> rustix::io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        openat(&self.fd, name, flags, Mode::from_raw_mode(mode)).map(File::from)
    }

    /// What has this name, without following a link. `None` if nothing has.
    pub fn entry(&self, name: &[u8]) -> Result<Option<Stat>> {
        match statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some).cannot("examine", &self.path_of(name)),
        }
    }

    /// Opens a file that was just found to be a regular one. If a link or a pipe has taken its place since, this
    /// neither follows it nor waits.
    pub fn read(&self, name: &[u8]) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        openat(&self.fd, name, flags, Mode::empty()).ok().map(File::from)
    }

    /// Each name in the directory, and whether it is a subdirectory's.
    pub fn list(&self) -> Result<Vec<(Vec<u8>, bool)>> {
        let mut entries = Vec::new();
        for entry in Dir::new(self.reopen()?).cannot("list", &self.path)? {
            let entry = entry.cannot("list", &self.path)?;
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." {
                let is_directory = match entry.file_type() {
                    FileType::Unknown => self.child(name)?.is_some(),
                    known => known == FileType::Directory,
                };
                entries.push((name.into(), is_directory));
            }
        }
        Ok(entries)
    }

    /// A descriptor that can be listed, locked and given a mode or a time, as an `O_PATH` one cannot.
    pub fn reopen(&self) -> Result<File> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        openat(&self.fd, ".", flags, Mode::empty()).map(File::from).cannot("open", &self.path)
    }

    /// Locks the directory until the file is dropped. `None` if another holds the lock. A file system that cannot lock
    /// a directory counts as free.
    pub fn try_lock(&self) -> Result<Option<File>> {
        let file = self.reopen()?;
        Ok((!matches!(file.try_lock(), Err(TryLockError::WouldBlock))).then_some(file))
    }

    /// [`OpenDirectory::try_lock`] for an export to `target`, which fails if another is under way.
    pub fn lock_for(&self, target: &Path) -> Result<File> {
        let busy = || Error::other(format!("another export is writing {}; wait for it to end", show_path(target)));
        self.try_lock()?.ok_or_else(busy)
    }

    /// Gives the owner the permissions that it lacks here, as in a directory that `cp -r` took from a mount. If the
    /// directory is another user's this fails, and the change that needed it reports that.
    pub fn make_writable(&self) -> Result<()> {
        let mode = self.stat()?.st_mode;
        if mode & 0o700 != 0o700 {
            let _ = chmod(format!("/proc/self/fd/{}", self.fd.as_raw_fd()), Mode::from_raw_mode(mode | 0o700));
        }
        Ok(())
    }

    /// Removes what has this name, unless that is a directory.
    pub fn remove_file(&self, name: &[u8]) -> Result<()> {
        match unlinkat(&self.fd, name, AtFlags::empty()) {
            Err(Errno::NOENT | Errno::ISDIR) => Ok(()),
            removed => removed.cannot("remove", &self.path_of(name)),
        }
    }

    /// Removes what has this name, with all that is in it. A link is removed itself.
    pub fn remove_all(&self, name: &[u8]) -> Result<()> {
        let Some(child) = self.child(name)? else { return self.remove_file(name) };
        if child.stat()?.st_dev != self.stat()?.st_dev {
            return Err(Error::other(format!("cannot remove {}: it is another file system", show_path(&child.path))));
        }
        child.empty()?;
        unlinkat(&self.fd, name, AtFlags::REMOVEDIR).cannot("remove", &child.path)
    }

    /// Removes all that is in the directory.
    pub fn empty(&self) -> Result<()> {
        self.make_writable()?;
        let remove = |(name, is_directory): (Vec<u8>, bool)| match is_directory {
            true => self.remove_all(&name),
            false => self.remove_file(&name),
        };
        self.list()?.into_iter().try_for_each(remove)
    }
}
