//! Writes a snapshot's members into a directory: a new one, or one that is made equal to the snapshot.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::system;
use collectionfs_common::text::{count, show_path};
use collectionfs_store::failpoint;
use rustix::fs::{FileType, renameat};

use super::open_directory::OpenDirectory;
use super::reading::{in_any_order, stream};
use crate::capture::Progress;
use crate::snapshot::path::{join, split};
use crate::snapshot::{Document, Member, Snapshot};

/// The start of the name of a file that is still being written.
const TEMPORARY: &str = ".collectionfs-partial-";

/// Writes the members of one snapshot below one directory.
pub struct DirectoryWriter<'a> {
    pub snapshot: &'a Snapshot,
    pub top: &'a OpenDirectory,
    pub progress: &'a Progress,
}

/// What a thread keeps from one member to the next.
#[derive(Default)]
struct ThreadState {
    /// The directory of the last member, with its path in the collection.
    directory: Option<(Vec<u8>, OpenDirectory)>,
    buffer: Vec<u8>,
}

impl DirectoryWriter<'_> {
    /// Fills an empty directory that nobody reads yet, so files are made under their own names. `mask` has the
    /// permission bits that they may have.
    pub fn fill(&self, mask: u32) -> Result<()> {
        let enter = |parent: &OpenDirectory, name: &[u8]| parent.make_child(name, 0o777);
        self.for_each_member(enter, |directory, name, member, buffer| {
            let path = directory.path_of(name);
            let file = directory.create(name, mode_of(&member.document) & mask).cannot("write", &path)?;
            self.write(file, &path, member, buffer)
        })
    }

    /// Makes the directory equal to the snapshot. What is no member is removed last, so a failure leaves it in place
    /// unless it had a name that the snapshot needs.
    pub fn update(&self) -> Result<()> {
        let enter = |parent: &OpenDirectory, name: &[u8]| {
            if parent.child(name)?.is_none() {
                parent.remove_file(name)?;
            }
            parent.make_child(name, 0o777).and_then(|child| child.make_writable().map(|()| child))
        };
        self.top.make_writable()?;
        self.for_each_member(enter, |directory, name, member, buffer| {
            match keep(directory, name, &member.document)? {
                true => Ok(()),
                false => self.replace(directory, name, member, buffer),
            }
        })?;
        failpoint::reached("export-updated");
        match self.snapshot.size().0.saturating_sub(self.prune(self.top, b"")?) {
            0 => Ok(()),
            missing => Err(Error::other(format!(
                "{} lacks {}; another program is changing it, or its file system does not tell all names apart",
                show_path(&self.top.path),
                count(missing, "member")
            ))),
        }
    }

    /// Calls `each` with every member, its open directory and its name there. `enter` opens one subdirectory.
    fn for_each_member(
        &self,
        enter: impl Fn(&OpenDirectory, &[u8]) -> Result<OpenDirectory> + Sync,
        each: impl Fn(&OpenDirectory, &[u8], &Member, &mut Vec<u8>) -> Result<()> + Sync,
    ) -> Result<()> {
        in_any_order(self.snapshot, self.progress, |state: &mut ThreadState, member| {
            let (above, name) = split(member.path());
            if state.directory.as_ref().is_none_or(|(path, _)| path != above) {
                let mut opened = None;
                for part in above.split(|&byte| byte == b'/').filter(|part| !part.is_empty()) {
                    opened = Some(enter(opened.as_ref().unwrap_or(self.top), part)?);
                }
                state.directory = opened.map(|opened| (above.into(), opened));
            }
            each(state.directory.as_ref().map_or(self.top, |(_, opened)| opened), name, member, &mut state.buffer)
        })
    }

    /// Writes a member under a temporary name, and then renames it over whatever has its own.
    fn replace(&self, directory: &OpenDirectory, name: &[u8], member: &Member, buffer: &mut Vec<u8>) -> Result<()> {
        // The name comes from the member's, so that the next export reuses the space of a file that a kill has left.
        let temporary = format!("{TEMPORARY}{}", &blake3::hash(name).to_hex()[..16]).into_bytes();
        let temporary = self.unused(split(member.path()).0, temporary)?;
        let path = directory.path_of(name);
        directory.remove_all(&temporary)?;
        let file = directory.create(&temporary, mode_of(&member.document)).cannot("write", &path)?;
        let rename = || renameat(&directory.fd, &temporary[..], &directory.fd, name);
        let replaced = self.write(file, &path, member, buffer).and_then(|()| match rename() {
            Err(rustix::io::Errno::ISDIR) => directory.remove_all(name).and_then(|()| rename().cannot("write", &path)),
            renamed => renamed.cannot("write", &path),
        });
        replaced.inspect_err(|_| _ = directory.remove_file(&temporary))
    }

    /// Lengthens `name` until the snapshot has nothing by that name in its directory `above`.
    fn unused(&self, above: &[u8], mut name: Vec<u8>) -> Result<Vec<u8>> {
        while self.snapshot.find(&join(above, &name))?.is_some() {
            name.push(b'~');
        }
        Ok(name)
    }

    fn write(&self, mut file: File, path: &Path, member: &Member, buffer: &mut Vec<u8>) -> Result<()> {
        stream(self.snapshot, member, buffer, |piece| {
            file.write_all(piece).cannot("write", path).inspect(|()| failpoint::reached("export-piece"))
        })?;
        file.set_modified(member.document.modified.to_system_time()).cannot("set the time of", path)?;
        system::close(file).cannot("write", path)
    }

    /// Removes what the snapshot does not have from `directory`, whose path in it is `path`. Returns how many members
    /// are left at any depth.
    fn prune(&self, directory: &OpenDirectory, path: &[u8]) -> Result<u64> {
        let mut members = 0;
        for (name, is_directory) in directory.list()? {
            let path = join(path, &name);
            if !is_directory && self.snapshot.find_member(&path)?.is_some() {
                members += 1;
            } else if is_directory && self.snapshot.directory(&path)?.is_some() {
                members += directory.child(&name)?.map_or(Ok(0), |child| self.prune(&child, &path))?;
            } else {
                directory.remove_all(&name)?;
            }
        }
        Ok(members)
    }
}

/// The mode of a member's file, before the umask. As with `cp`, those who could not read the source get no access.
fn mode_of(document: &Document) -> u32 {
    let readers = u32::from(document.access.mode) & 0o044 | 0o400;
    readers | readers >> 1 | if document.access.mode & 0o100 == 0 { 0 } else { readers >> 2 }
}

/// Returns true if the file `name` has the document's bytes, after giving it the right time and mode. The bytes are
/// always compared, since two versions of a file can have one size and one time.
fn keep(directory: &OpenDirectory, name: &[u8], document: &Document) -> Result<bool> {
    let could_be_equal = directory.entry(name)?.is_some_and(|found| {
        FileType::from_raw_mode(found.st_mode).is_file() && found.st_size as u64 == document.content.len()
    });
    let Some(file) = could_be_equal.then(|| directory.read(name)).flatten() else { return Ok(false) };
    let Some(found) = file.metadata().ok().filter(|found| found.is_file()) else { return Ok(false) };
    if !blake3::Hasher::new().update_reader(&file).is_ok_and(|hasher| hasher.finalize() == *document.content.hash()) {
        return Ok(false);
    }
    // The file keeps the permissions that the user gave it, as far as the member allows them.
    let (had, allowed) = (found.mode() & 0o7777, mode_of(document));
    let execute_bits = if had & 0o100 == 0 { (had | 0o400) >> 2 & 0o111 } else { 0 };
    let mode = (had | 0o600 | execute_bits) & allowed;
    let (has_mode, has_time) = (had == mode, Timestamp::modified(&found) == document.modified);
    // A file with another name is written anew, since a change in place would show outside the target too.
    Ok(has_mode && has_time
        || found.nlink() == 1
            && (has_mode || file.set_permissions(Permissions::from_mode(mode)).is_ok())
            && (has_time || file.set_modified(document.modified.to_system_time()).is_ok()))
}
