//! The store's directory: its files and its free space.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::limits::{reserve_on, show_size};
use collectionfs_common::text::show_path;
use tempfile::TempPath;

use super::pack_name::PackName;

pub const PACKS: &str = "packs";
pub const ROOTS: &str = "roots";
pub const TMP: &str = "tmp";

/// The store's open directory. A `part` in its methods is one of [`PACKS`], [`ROOTS`] and [`TMP`].
pub struct Folder {
    /// Where the directory was when it was opened. This is for messages only.
    pub path: PathBuf,
    /// A path in `/proc` to the directory that was opened, wherever that is now, and never to one that took its place.
    pub anchor: PathBuf,
    /// A random id, with which the names of this process's files in `tmp/` begin.
    pub session: String,
    /// `None` for a store in memory.
    opened: Option<File>,
}

impl Folder {
    /// Opens the directory, making it if there is none.
    pub fn make(path: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).cannot("make the store", path)?;
        Self::open_directory(path)
    }

    /// Whether the directory is still where it was opened.
    pub fn is_in_place(&self) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        identity(&self.path) == identity(&self.anchor)
    }

    pub fn open_directory(path: &Path) -> Result<Self> {
        let path = path.canonicalize().cannot("open the store", path)?;
        let directory = File::open(&path).cannot("open the store", &path)?;
        let anchor = format!("/proc/self/fd/{}", directory.as_raw_fd()).into();
        let session = PackName::random().cannot("open the store", &path)?.file_name()[..16].to_owned();
        Ok(Self { path, anchor, session, opened: Some(directory) })
    }

    pub fn in_memory() -> Self {
        Self { path: "in memory".into(), anchor: "/dev/null".into(), session: String::new(), opened: None }
    }

    pub fn is_in_memory(&self) -> bool {
        self.opened.is_none()
    }

    /// The name in `tmp/` of a file of this process.
    pub fn own_name(&self, name: &str) -> String {
        format!("{}.{name}", self.session)
    }

    /// The path of a file of this process in `tmp/`.
    pub fn own_file(&self, name: &str) -> PathBuf {
        self.file(TMP, &self.own_name(name))
    }

    pub fn file(&self, part: &str, name: &str) -> PathBuf {
        self.anchor.join(part).join(name)
    }

    /// The path of a file as messages give it.
    pub fn shown(&self, part: &str, name: &str) -> PathBuf {
        self.path.join(part).join(name)
    }

    pub fn names(&self, part: &str) -> Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        let entries = fs::read_dir(self.anchor.join(part));
        entries.and_then(|entries| entries.map(|entry| entry.map(name)).collect()).cannot("read", &self.path.join(part))
    }

    /// False if there was no such file.
    pub fn remove(&self, part: &str, name: &str) -> Result<bool> {
        match fs::remove_file(self.file(part, name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true).cannot("remove", &self.shown(part, name)),
        }
    }

    /// Makes the names in a subdirectory durable.
    pub fn sync(&self, part: &str) -> Result<()> {
        sync_directory(&self.anchor.join(part)).cannot("sync", &self.path.join(part))
    }

    /// Makes an empty file of this process in `tmp/`.
    pub fn create(&self, name: &str) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        options.open(self.own_file(name)).cannot("write to the store", &self.path)
    }

    /// A file in `tmp/` that holds `bytes`, and is not synced yet. Dropping its path removes it.
    pub fn temporary_file(&self, bytes: &[u8]) -> Result<(File, TempPath)> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = NEXT.fetch_add(1, Ordering::Relaxed).to_string();
        let mut file = self.create(&name)?;
        let path = TempPath::try_from_path(self.own_file(&name)).cannot("write to the store", &self.path)?;
        file.write_all(bytes).cannot("write to the store", &self.path).map(|()| (file, path))
    }

    /// Refuses to let `bytes` more be written if less than `min_free` would then be left.
    pub fn check_space(&self, bytes: u64, min_free: u64) -> Result<()> {
        let Some(directory) = self.opened.as_ref().filter(|_| min_free > 0) else { return Ok(()) };
        let disk = rustix::fs::fstatvfs(directory).cannot("measure", &self.path)?;
        let (free, min_free) = (disk.f_bavail.saturating_mul(disk.f_frsize), reserve_on(&disk, min_free));
        // A file system that reports no size, as ramfs does, has no limit to keep away from.
        if disk.f_blocks == 0 || free >= min_free.saturating_add(bytes) {
            return Ok(());
        }
        let message = format!(
            "the disk of the store {} is full: {} is free, and {} must stay free; \
             make room, use another --store, or lower `min-free` under [limits]",
            show_path(&self.path),
            show_size(free),
            show_size(min_free),
        );
        Err(Error::other(message).caused_by(io::Error::from_raw_os_error(libc::ENOSPC)))
    }
}

/// Whether an error says that a disk, or the user's quota on it, is full.
pub fn is_disk_full(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
