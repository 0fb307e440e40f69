//! The read-only copy of a snapshot that `run --copy` gives a job in place of a mount.
//!
//! ```text
//! copy.HASH.N/                   locked for as long as the run lives
//!     members/                   the job's directory
//!         .collection            a link to ../info/lists, which `find` and `grep -r` do not follow
//!     control                    a socket at which the run answers commands that are given the job's directory
//!     info/lists/                the files that a mount has in `.collection/`
//! ```
//!
//! The lists lie as deep as the link does. So the relative URIs in `catalog.xml` lead to the members, whether or not
//! a reader resolves the link first.

use std::ffi::OsStr;
use std::fs::{File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{IoContext, Result};
use rustix::fs::symlinkat;

use super::directory::DirectoryWriter;
use super::open_directory::OpenDirectory;
use crate::capture::Progress;
use crate::fs::{INFO_FILES, InfoKind};
use crate::snapshot::Snapshot;
use crate::snapshot::path::{INFO, join};

const PREFIX: &str = "copy.";
const MEMBERS: &str = "members";
const INFO_LINK: &str = "../info/lists";

/// A copy, which is removed when this is dropped.
pub struct PrivateCopy {
    /// The directory that has the members.
    pub path: PathBuf,
    parent: OpenDirectory,
    name: String,
    _lock: File,
}

impl PrivateCopy {
    /// Makes a copy below `parent`, a directory that only this user can write to. Copies of one `source` get the same
    /// path unless they exist at the same time, so paths that a job records are still right in the next run.
    pub fn make(snapshot: &Snapshot, source: &str, parent: &Path, progress: &Progress) -> Result<Self> {
        let (copy, own) = Self::reserve(OpenDirectory::open(parent)?, source)?;
        let top = own.make_child(MEMBERS.as_bytes(), 0o700)?;
        DirectoryWriter { snapshot, top: &top, progress }.fill(0o555)?;
        write_lists(snapshot, &own.make_child(b"info", 0o700)?.make_child(b"lists", 0o700)?)?;
        symlinkat(INFO_LINK, &top.fd, INFO).cannot("make", &top.path_of(INFO))?;
        seal(snapshot, &top, b"")?;
        Ok(copy)
    }

    /// The directory `copy.HASH.N` of the copy that `path` is in, if it is in one.
    pub fn around(path: &Path) -> Option<PathBuf> {
        let is_copy = |members: &&Path| {
            let link = || members.join(OsStr::from_bytes(INFO)).read_link();
            members.ends_with(MEMBERS) && link().is_ok_and(|link| link == Path::new(INFO_LINK))
        };
        Some(path.canonicalize().ok()?.ancestors().find(is_copy)?.parent()?.into())
    }

    /// Removes the copies below `parent` whose runs have died, which is known by their locks. What cannot be removed
    /// is left for the next call.
    pub fn remove_abandoned(parent: &Path) {
        let abandoned = || -> Result<Vec<Self>> {
            let (directory, mut copies) = (OpenDirectory::open(parent)?, Vec::new());
            let _reserving = lock(&directory)?;
            let names = directory.list()?.into_iter().filter_map(|(name, _)| String::from_utf8(name).ok());
            for name in names.filter(|name| name.starts_with(PREFIX)) {
                if let Some(Ok(Some(lock))) = directory.child(name.as_bytes())?.map(|own| own.try_lock()) {
                    copies.push(Self::new(OpenDirectory::open(parent)?, name, lock));
                }
            }
            Ok(copies)
        };
        drop(abandoned());
    }

    /// Makes and locks an empty directory for a copy.
    fn reserve(parent: OpenDirectory, source: &str) -> Result<(Self, OpenDirectory)> {
        // This keeps another run from taking the new directory for an abandoned one before it is locked.
        let _reserving = lock(&parent)?;
        let (hash, mut number) = (blake3::hash(source.as_bytes()).to_hex(), 0);
        let name = loop {
            let name = format!("{PREFIX}{}.{number}", &hash[..16]);
            if parent.entry(name.as_bytes())?.is_none() {
                break name;
            }
            number += 1;
        };
        let own = parent.make_child(name.as_bytes(), 0o700)?;
        Ok((Self::new(parent, name, own.lock_for(&own.path)?), own))
    }

    fn new(parent: OpenDirectory, name: String, lock: File) -> Self {
        Self { path: parent.path.join(&name).join(MEMBERS), parent, name, _lock: lock }
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        if let Err(error) = self.parent.remove_all(self.name.as_bytes()) {
            log::warn!("{error}; the next `run` will try again");
        }
    }
}

/// Waits for a directory's lock. Where directories cannot be locked, this goes on without it.
fn lock(directory: &OpenDirectory) -> Result<File> {
    directory.reopen().inspect(|file| _ = file.lock())
}

fn write_lists(snapshot: &Snapshot, directory: &OpenDirectory) -> Result<()> {
    for (name, kind) in INFO_FILES {
        let path = directory.path_of(name);
        let mut file = BufWriter::with_capacity(64 << 10, directory.create(name, 0o444).cannot("write", &path)?);
        let mut write = |bytes: &[u8]| file.write_all(bytes).cannot("write", &path);
        match kind {
            InfoKind::Id => write(format!("{}\n", snapshot.id()?).as_bytes())?,
            InfoKind::Errors => snapshot.problems()?.iter().try_for_each(|it| write(format!("{it}\n").as_bytes()))?,
            InfoKind::List(list) => {
                let ((head, tail), mut line) = (list.ends(), Vec::new());
                write(head.as_bytes())?;
                for member in snapshot.members() {
                    let member = member?;
                    line.clear();
                    list.write("../../members", member.path(), &member.document, &mut line);
                    write(&line)?;
                }
                write(tail.as_bytes())?;
            }
        }
        let flushed = file.flush().and_then(|()| file.get_ref().set_modified(snapshot.taken.to_system_time()));
        flushed.cannot("write", &path)?;
    }
    directory.reopen()?.set_permissions(Permissions::from_mode(0o500)).cannot("protect", &directory.path)
}

/// Makes `directory` and those below it read-only, with the times that a mount shows. `path` is its path in the snapshot.
fn seal(snapshot: &Snapshot, directory: &OpenDirectory, path: &[u8]) -> Result<()> {
    for (name, _) in directory.list()?.into_iter().filter(|(_, is_directory)| *is_directory) {
        directory.child(&name)?.map_or(Ok(()), |child| seal(snapshot, &child, &join(path, &name)))?;
    }
    let (file, modified) = (directory.reopen()?, snapshot.directory(path)?.map_or(snapshot.taken, |it| it.modified));
    let sealed = file.set_modified(modified.to_system_time());
    sealed.and_then(|()| file.set_permissions(Permissions::from_mode(0o555))).cannot("protect", &directory.path)
}
