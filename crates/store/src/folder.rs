//! The store's directory: its files, its format version, and its free space.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::limits::{reserve_on, show_size};
use collectionfs_common::text::show_path;
use tempfile::TempPath;

use super::failpoint;
use super::pack_name::PackName;

const FORMAT: u32 = 3;
pub const FORMAT_FILE: &str = "format";
const FORMAT_PREFIX: &str = "collectionfs store ";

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

    /// Makes the directory a store of this format.
    pub fn prepare(&self) -> Result<()> {
        let _lock = self.lock_out_earlier_releases()?;
        fs::set_permissions(&self.anchor, Permissions::from_mode(0o700)).cannot("make private", &self.path)?;
        for part in [PACKS, ROOTS, TMP] {
            fs::create_dir_all(self.anchor.join(part)).cannot("make", &self.path.join(part))?;
        }
        if self.format()? == Some(FORMAT) { Ok(()) } else { self.write_format() }
    }

    /// Whether the directory is still where it was opened.
    pub fn is_in_place(&self) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        identity(&self.path) == identity(&self.anchor)
    }

    pub fn open_read_only(path: &Path) -> Result<Self> {
        let folder = Self::open_directory(path)?;
        folder.format().map(|_| folder)
    }

    fn open_directory(path: &Path) -> Result<Self> {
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

    /// The store's format version. `None` for a directory that is not a store yet; one that holds anything else is
    /// refused.
    fn format(&self) -> Result<Option<u32>> {
        let shown = show_path(&self.path);
        let foreign =
            || Error::other(format!("{shown} is not a store and is not empty; give --store another directory"));
        let text = match fs::read(self.anchor.join(FORMAT_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // `lock` is made first, so empty subdirectories beside it are what an interrupted start left. An earlier
                // release made `turn` before that.
                let names = self.names("")?;
                let started = names.iter().any(|name| name == "lock");
                let ours = |name: &str| {
                    ["lost+found", "turn"].contains(&name) || started && ["lock", PACKS, ROOTS, TMP].contains(&name)
                };
                let filled = |part: &&str| self.names(part).is_ok_and(|names| !names.is_empty());
                if names.iter().all(|name| ours(name)) && ![PACKS, ROOTS].iter().any(filled) {
                    return Ok(None);
                }
                // Another process may have made the store meanwhile.
                fs::read(self.anchor.join(FORMAT_FILE)).unwrap_or_default()
            }
            other => other.cannot("read", &self.path.join("format"))?,
        };
        match str::from_utf8(&text).ok().and_then(|text| text.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok()) {
            Some(known @ 1..=FORMAT) => Ok(Some(known)),
            Some(newer) if newer > FORMAT => Err(Error::other(format!(
                "the store {shown} has format {newer}, but this collectionfs knows only formats up to {FORMAT}; \
                 upgrade collectionfs, or use another --store"
            ))),
            _ if self.anchor.join(PACKS).is_dir() && self.anchor.join(ROOTS).is_dir() => Err(self.format_is_lost()),
            _ => Err(foreign()),
        }
    }

    fn format_is_lost(&self) -> Error {
        Error::damage(format!(
            "{} is damaged or missing; unless a newer collectionfs made this store, write `{FORMAT_PREFIX}{FORMAT}` in it",
            show_path(&self.path.join("format"))
        ))
    }

    fn write_format(&self) -> Result<()> {
        let shown = self.path.join("format");
        let (file, path) = self.temporary_file(format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes())?;
        file.sync_all().cannot("write", &shown)?;
        path.persist(self.anchor.join(FORMAT_FILE)).cannot("write", &shown)?;
        self.sync("")?;
        // The store's own name must be as durable as what is pinned in it.
        self.path.ancestors().skip(1).take(2).for_each(|directory| _ = sync_directory(directory));
        failpoint::reached("format-written");
        Ok(())
    }

    /// Unless the store has this format already, takes the locks that the daemon of an earlier release would have. They
    /// also let only one process make or upgrade the store.
    fn lock_out_earlier_releases(&self) -> Result<Option<[File; 2]>> {
        let shown = self.path.join("lock");
        // A daemon that was just killed or unmounted may take a moment to let go, and so may a process that upgrades.
        for attempt in 0.. {
            // The format is checked first, so that no lock file is made in a directory that is refused.
            match self.format()? {
                Some(FORMAT) => return Ok(None),
                found if attempt >= if found.is_some() { 200 } else { 6000 } => break,
                _ => {}
            }
            let file =
                File::options().append(true).create(true).open(self.anchor.join("lock")).cannot("open", &shown)?;
            let directory = File::open(&self.anchor).cannot("open the store", &self.path)?;
            match file.try_lock() {
                Ok(()) if !is_locked_by_another(&directory) => return Ok(Some([file, directory])),
                Ok(()) | Err(TryLockError::WouldBlock) => drop(file),
                Err(TryLockError::Error(error)) => return Err(error).cannot("lock", &shown),
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Err(Error::other(format!(
            "the store {} is in use by an earlier release of collectionfs; unmount that one, or use another --store",
            show_path(&self.path)
        )))
    }
}

/// Whether the daemon of an earlier release has the store at `path` open.
pub fn is_locked_by_earlier_release(path: &Path) -> bool {
    Folder::open_read_only(path).and_then(|folder| folder.format()).is_ok_and(|format| format != Some(FORMAT))
        && [path, &path.join("lock")].iter().flat_map(File::open).any(|file| is_locked_by_another(&file))
}

/// Makes earlier releases refuse the store at `path`, so that its files can be moved to another.
pub fn close_to_earlier_releases(path: &Path) -> Result<()> {
    Folder::open_directory(path)?.prepare()
}

/// Tries to take a file's lock, and says whether someone else has it. An error counts as no, since NFS cannot lock a
/// directory.
fn is_locked_by_another(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
