//! The file `format`, which marks a directory as a store and gives its version.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::open_regular;
use collectionfs_common::text::show_path;

use super::failpoint;
use super::folder::{Folder, PACKS, ROOTS, TMP, sync_directory};

const FORMAT: u32 = 3;
pub const FORMAT_FILE: &str = "format";
const FORMAT_PREFIX: &str = "collectionfs store ";

const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(5);
/// A daemon of an earlier release that was just killed or unmounted gets a second to release its lock.
const MAX_ATTEMPTS_ON_OLD_STORE: u32 = 200;
/// Another process that is making the store gets half a minute to finish.
const MAX_ATTEMPTS_ON_NEW_STORE: u32 = 6000;

impl Folder {
    /// Makes the directory a store of this format.
    pub fn prepare(&self) -> Result<()> {
        let _lock = self.lock_out_earlier_releases()?;
        fs::set_permissions(&self.anchor, Permissions::from_mode(0o700)).cannot("make private", &self.path)?;
        for part in [PACKS, ROOTS, TMP] {
            fs::create_dir_all(self.anchor.join(part)).cannot("make", &self.path.join(part))?;
        }
        if self.format()? == Some(FORMAT) { Ok(()) } else { self.write_format() }
    }

    /// Opens a store of any format that this release knows, and changes nothing.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        let folder = Self::open_directory(path)?;
        folder.format().map(|_| folder)
    }

    /// The store's format version. `None` for a directory that is not a store yet; one that holds anything else is
    /// refused.
    fn format(&self) -> Result<Option<u32>> {
        let shown = show_path(&self.path);
        let foreign =
            || Error::other(format!("{shown} is not a store and is not empty; give --store another directory"));
        let text = match fs::read(self.anchor.join(FORMAT_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // An interrupted start leaves `lock`, and maybe empty subdirectories. An earlier release made a file
                // called `turn` even before `lock`.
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
            other => other.cannot("read", &self.path.join(FORMAT_FILE))?,
        };
        match str::from_utf8(&text).ok().and_then(|text| text.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok()) {
            Some(known @ 1..=FORMAT) => Ok(Some(known)),
            Some(newer) if newer > FORMAT => Err(Error::other(format!(
                "the store {shown} has format {newer}, but this collectionfs knows only formats up to {FORMAT}; \
                 upgrade collectionfs, or use another --store"
            ))),
            _ if has_store_subdirectories(&self.anchor) => Err(self.format_is_lost()),
            _ => Err(foreign()),
        }
    }

    fn format_is_lost(&self) -> Error {
        Error::damage(format!(
            "{} is damaged or missing; unless a newer collectionfs made this store, write `{FORMAT_PREFIX}{FORMAT}` in it",
            show_path(&self.path.join(FORMAT_FILE))
        ))
    }

    fn write_format(&self) -> Result<()> {
        let shown = self.path.join(FORMAT_FILE);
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
        for attempt in 0.. {
            // The format is checked first, so that no lock file is made in a directory that is refused.
            match self.format()? {
                Some(FORMAT) => return Ok(None),
                Some(_) if attempt >= MAX_ATTEMPTS_ON_OLD_STORE => break,
                None if attempt >= MAX_ATTEMPTS_ON_NEW_STORE => break,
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
            std::thread::sleep(LOCK_RETRY_INTERVAL);
        }
        Err(Error::other(format!(
            "the store {} is in use by an earlier release of collectionfs; unmount that one, or use another --store",
            show_path(&self.path)
        )))
    }
}

/// Whether a directory is a store of any version. One whose `format` is damaged or unreadable is known by its
/// subdirectories.
pub fn is_store(directory: &Path) -> bool {
    let (format, mut start) = (directory.join(FORMAT_FILE), [0; FORMAT_PREFIX.len()]);
    format.is_file()
        && (has_store_subdirectories(directory)
            || open_regular(&format).and_then(|(mut file, _)| file.read_exact(&mut start)).is_ok()
                && start == FORMAT_PREFIX.as_bytes())
}

fn has_store_subdirectories(directory: &Path) -> bool {
    [PACKS, ROOTS].iter().all(|part| directory.join(part).is_dir())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_is_known_though_its_format_is_damaged_and_no_other_file_of_that_name_makes_one() {
        let (store, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        Folder::make(store.path()).unwrap().prepare().unwrap();
        assert!(is_store(store.path()) && !is_store(other.path()));
        for directory in [&store, &other] {
            fs::write(directory.path().join(FORMAT_FILE), "A4, printed on both sides\n").unwrap();
        }
        assert!(is_store(store.path()) && !is_store(other.path()));
    }
}
