//! Storage in a directory, which other processes and machines may share.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::open_regular;
use collectionfs_common::text::show_path;

use super::interface::{FileInfo, Freshness, PutIf, SCRATCH, Storage, WholeFile, checked, is_name};
use crate::http::download::too_large;

pub struct DirectoryStorage {
    pub top: PathBuf,
    /// How long to wait for another writer's lock.
    pub timeout: Duration,
}

impl Storage for DirectoryStorage {
    fn get(&self, name: &str, max_size: u64, _: Freshness) -> Result<Option<WholeFile>> {
        let Some(bytes) = self.get_range(name, 0..max_size.saturating_add(1))? else { return Ok(None) };
        if bytes.len() as u64 > max_size {
            return Err(too_large(max_size).at(show_path(&self.top.join(name))));
        }
        Ok(Some(WholeFile { version: Some(blake3::hash(&bytes).to_string()), bytes }))
    }

    fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let path = self.top.join(checked(name)?);
        let read = open_regular(&path).and_then(|(mut file, metadata)| {
            let (start, mut bytes) = (range.start.min(metadata.len()), Vec::new());
            file.seek(SeekFrom::Start(start))?;
            let length = range.end.min(metadata.len()).saturating_sub(start);
            bytes.try_reserve_exact(length as usize)?;
            file.take(length).read_to_end(&mut bytes).map(|_| bytes)
        });
        unless_absent(read, &path)
    }

    fn put(&self, name: &str, bytes: &[u8], condition: PutIf<'_>) -> Result<bool> {
        let (path, scratch) = (self.top.join(checked(name)?), self.top.join(SCRATCH));
        let parent = path.parent().unwrap_or(&self.top);
        make_directory(&scratch).cannot("make", &scratch)?;
        make_directory(parent).cannot("make", parent)?;
        // The umask decides who may read the file, since a web server may have to.
        let file =
            tempfile::Builder::new().prefix("put-").permissions(Permissions::from_mode(0o666)).tempfile_in(&scratch);
        let mut file = file.cannot("write in", &scratch)?;
        share_with_group(file.path(), 0o040);
        file.as_file_mut().write_all(bytes).and_then(|()| file.as_file().sync_all()).cannot("write", &path)?;
        let lock = self.lock()?;
        let placed = match condition {
            PutIf::Absent => file.persist_noclobber(&path),
            PutIf::Version(version) if version_at(&path)?.as_deref() != Some(version) => return Ok(false),
            PutIf::Version(_) | PutIf::Always => file.persist(&path),
        };
        drop(lock);
        let is_placed = match placed {
            // A garbage collector has taken the scratch file for one that a killed process left.
            Err(refused) if refused.error.kind() == ErrorKind::NotFound && !refused.file.path().exists() => {
                return self.put(name, bytes, condition);
            }
            Err(refused) if condition == PutIf::Absent && refused.error.kind() == ErrorKind::AlreadyExists => false,
            placed => placed.map(|_| true).cannot("write", &path)?,
        };
        // This is needed even if another writer's file won, since the caller will now rely on that.
        sync_directory(parent).cannot("write", &path)?;
        Ok(is_placed)
    }

    fn delete(&self, name: &str) -> Result<()> {
        let path = self.top.join(checked(name)?);
        if unless_absent(fs::symlink_metadata(&path), &path)?.is_none() {
            return Ok(());
        }
        let removed = self.lock().map(|_lock| fs::remove_file(&path))?;
        match removed {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => {
                removed.and_then(|()| sync_directory(path.parent().unwrap_or(&self.top))).cannot("delete", &path)
            }
        }
    }

    fn list(&self, prefix: &str, found: &mut dyn FnMut(FileInfo) -> Result<()>) -> Result<()> {
        let start = prefix.rsplit_once('/').map(|(directory, _)| checked(directory)).transpose()?;
        let mut pending = vec![start.map_or(String::new(), |directory| format!("{directory}/"))];
        while let Some(directory) = pending.pop() {
            let path = self.top.join(&directory);
            for child in unless_absent(fs::read_dir(&path), &path)?.into_iter().flatten() {
                let child = child.cannot("list", &path)?;
                let name = child.file_name().to_str().map(|name| format!("{directory}{name}"));
                let Some(name) = name.filter(|name| is_name(name) && name.starts_with(prefix)) else { continue };
                // A link to a file counts, as it does for `get`. One to a directory could loop.
                if child.file_type().is_ok_and(|found| found.is_dir()) {
                    pending.push(name + "/");
                } else if let Some(file) = unless_absent(fs::metadata(child.path()), &path)?.filter(|it| it.is_file()) {
                    found(FileInfo {
                        name,
                        size: file.len(),
                        modified: file.modified().cannot("list", &path)?,
                        is_archived: Some(false),
                    })?;
                }
            }
        }
        Ok(())
    }
}

impl DirectoryStorage {
    /// Takes the lock that is held while a name changes, so that nothing comes between a condition and its write.
    fn lock(&self) -> Result<File> {
        let (path, started) = (self.top.join(".lock"), Instant::now());
        // NFS grants an exclusive lock only on a file that is open for writing.
        let file = File::options().create(true).append(true).open(&path).cannot("lock", &path)?;
        share_with_group(&path, 0o060);
        loop {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) if started.elapsed() < self.timeout => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                locked => return locked.map(|()| file).cannot("lock", &path),
            }
        }
    }
}

fn version_at(path: &Path) -> Result<Option<String>> {
    let hash = |(file, _)| Ok(blake3::Hasher::new().update_reader(file)?.finalize().to_string());
    unless_absent(open_regular(path).and_then(hash), path)
}

/// `None` if the call failed because `path` does not exist.
fn unless_absent<T>(result: io::Result<T>, path: &Path) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(|error| Error::unreadable(error).at(show_path(path))),
    }
}

/// Makes a directory and those above it, so that they survive a power cut.
fn make_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_directory(parent)?;
    match fs::create_dir(path) {
        Err(error) if !path.is_dir() => Err(error),
        _ => {
            share_with_group(path, 0o070);
            sync_directory(parent)
        }
    }
}

/// Gives the group these permission bits, whatever the umask, if the parent directory is set up for sharing: it is
/// set-group-id, and the group may write in it. Otherwise only the first user to push could ever push.
fn share_with_group(path: &Path, bits: u32) {
    const SHARED: u32 = 0o2020;
    let mode = |path: &Path| Some(fs::metadata(path).ok()?.permissions().mode());
    if path.parent().and_then(mode).is_some_and(|parent| parent & SHARED == SHARED)
        && let Some(own) = mode(path).filter(|own| own & bits != bits)
    {
        // Only the owner may do this. If another user made the file, a later failure names it.
        let _ = fs::set_permissions(path, Permissions::from_mode(own | bits));
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network file systems cannot sync a directory, and have no need to.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        synced => synced,
    }
}
