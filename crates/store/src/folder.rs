//! The store's directory: its lock, its format version, and its free space.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::limits::{reserve_on, show_size};
use collectionfs_common::text::show_path;
use tempfile::TempPath;

use super::failpoint;

const FORMAT: u32 = 2;
const FORMAT_PREFIX: &str = "collectionfs store ";

pub const PACKS: &str = "packs";
pub const ROOTS: &str = "roots";
pub const TMP: &str = "tmp";
/// The file that each `run` locks, to take turns at the store. It is made before the store is.
pub const TURN: &str = "turn";

/// The store's open directory. A `part` in its methods is one of [`PACKS`], [`ROOTS`] and [`TMP`].
pub struct Folder {
    /// Where the directory was when it was opened. This is for messages only.
    pub path: PathBuf,
    /// A path in `/proc` to the directory that was opened, wherever that is now, and never to one that took its place.
    pub anchor: PathBuf,
    /// The directory and its lock file. A store in memory has neither.
    opened: Option<[File; 2]>,
}

impl Folder {
    /// Locks the directory, making it if there is none, and marks it as being of this format.
    pub fn open(path: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).cannot("make the store", path)?;
        let path = path.canonicalize().cannot("open the store", path)?;
        let directory = File::open(&path).cannot("open the store", &path)?;
        let anchor = format!("/proc/self/fd/{}", directory.as_raw_fd()).into();
        let mut folder = Self { path, anchor, opened: None };
        // The format is checked before locking too, so that no lock file is made in a directory that is refused.
        folder.format()?;
        let lock = folder.lock(&directory)?;
        directory.set_permissions(Permissions::from_mode(0o700)).cannot("make private", &folder.path)?;
        folder.opened = Some([directory, lock]);

        for part in [PACKS, ROOTS, TMP] {
            fs::create_dir_all(folder.anchor.join(part)).cannot("make", &folder.path.join(part))?;
        }
        folder.names(TMP)?.iter().try_for_each(|leftover| folder.remove(TMP, leftover).map(drop))?;
        if folder.format()? != Some(FORMAT) {
            folder.write_format()?;
        } else {
            // A daemon that was killed may have changed names in these and not synced that.
            [PACKS, ROOTS].iter().try_for_each(|part| folder.sync(part))?;
        }
        Ok(folder)
    }

    /// Opens the directory with no lock, so nothing may be written to it.
    pub fn visit(path: &Path) -> Result<Self> {
        let directory = File::open(path).cannot("open the store", path)?;
        let anchor = format!("/proc/self/fd/{}", directory.as_raw_fd()).into();
        let no_lock = directory.try_clone().cannot("open the store", path)?;
        let folder = Self { path: path.into(), anchor, opened: Some([directory, no_lock]) };
        folder.format().map(|_| folder)
    }

    pub fn in_memory() -> Self {
        Self { path: "in memory".into(), anchor: "/dev/null".into(), opened: None }
    }

    pub fn is_in_memory(&self) -> bool {
        self.opened.is_none()
    }

    /// Whether a process has the store at `path` open.
    pub fn is_in_use(path: &Path) -> bool {
        [path, &path.join("lock")].iter().flat_map(File::open).any(|file| is_locked_by_another(&file))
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

    /// Makes an empty file in `tmp/`.
    pub fn create(&self, name: &str) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        options.open(self.file(TMP, name)).cannot("write to the store", &self.path)
    }

    /// A file in `tmp/` that holds `bytes`, and is not synced yet. Dropping its path removes it.
    pub fn temporary_file(&self, bytes: &[u8]) -> Result<(File, TempPath)> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = NEXT.fetch_add(1, Ordering::Relaxed).to_string();
        let mut file = self.create(&name)?;
        let path = TempPath::try_from_path(self.file(TMP, &name)).cannot("write to the store", &self.path)?;
        file.write_all(bytes).cannot("write to the store", &self.path).map(|()| (file, path))
    }

    /// Refuses to let `bytes` more be written if less than `min_free` would then be left.
    pub fn check_space(&self, bytes: u64, min_free: u64) -> Result<()> {
        let Some([directory, _]) = self.opened.as_ref().filter(|_| min_free > 0) else { return Ok(()) };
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
        let text = match fs::read(self.anchor.join("format")) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // The lock file is made first, so empty subdirectories beside it are what an interrupted start left.
                let names = self.names("")?;
                let started = names.iter().any(|name| name == "lock");
                let ours = |name: &str| {
                    ["lost+found", TURN].contains(&name) || started && ["lock", PACKS, ROOTS, TMP].contains(&name)
                };
                let filled = |part: &&str| self.names(part).is_ok_and(|names| !names.is_empty());
                if names.iter().all(|name| ours(name)) && ![PACKS, ROOTS].iter().any(filled) {
                    return Ok(None);
                }
                Vec::new()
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
        path.persist(self.anchor.join("format")).cannot("write", &shown)?;
        self.sync("")?;
        // The store's own name must be as durable as what is pinned in it.
        self.path.ancestors().skip(1).take(2).for_each(|directory| _ = sync_directory(directory));
        failpoint::reached("format-written");
        Ok(())
    }

    /// Locks the lock file and the directory. Without the second, removing the lock file would let another daemon in.
    fn lock(&self, directory: &File) -> Result<File> {
        let shown = self.path.join("lock");
        let file = File::options().append(true).create(true).open(self.anchor.join("lock")).cannot("open", &shown)?;
        // A daemon that was just killed or unmounted may take a moment to let go.
        for _ in 0..100 {
            match file.try_lock() {
                Ok(()) if !is_locked_by_another(directory) => return Ok(file),
                Ok(()) | Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryLockError::Error(error)) => return Err(error).cannot("lock", &shown),
            }
        }
        Err(Error::other(format!(
            "the store {} is in use by another collectionfs; unmount that one, or use another --store",
            show_path(&self.path)
        )))
    }
}

/// Tries to take a file's lock, and says whether someone else has it. An error counts as no, since NFS cannot lock a
/// directory.
fn is_locked_by_another(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
