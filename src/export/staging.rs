//! The hidden directory in which a new export is built, so that it gets its name only when it is whole.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::failpoint;
use rustix::fs::{RenameFlags, renameat, renameat_with};
use rustix::io::Errno;

use super::open_directory::OpenDirectory;

/// What the new archive or directory is called while it is staged.
pub const STAGED: &[u8] = b"partial";

/// A locked directory beside the target, which is removed when this is dropped. Its name follows from the target's, so
/// the next export to that target finds and clears one that a killed export left.
pub struct Staging {
    pub directory: OpenDirectory,
    name: String,
    parent: OpenDirectory,
    target: PathBuf,
    _lock: File,
}

impl Staging {
    /// `target` must be canonical. The directories above it are made if they are missing.
    pub fn beside(target: &Path) -> Result<Self> {
        let above = target.parent().unwrap_or(target);
        std::fs::create_dir_all(above).cannot("make the directory", above)?;
        let parent = OpenDirectory::open(above)?;
        let name = format!(".collectionfs-export-{}", &blake3::hash(name_of(target)).to_hex()[..16]);
        let is_left_over = parent.entry(name.as_bytes())?.is_some();
        let directory = parent.make_child(name.as_bytes(), 0o700).map_err(|error| error.at(show_path(target)))?;
        // In a directory such as /tmp, another user could have taken the name, and would then control what is in it.
        if is_left_over && directory.stat()?.st_uid != rustix::process::geteuid().as_raw() {
            let (found, target) = (show_path(&directory.path), show_path(target));
            return Err(Error::other(format!(
                "{found} is another user's; remove it, or export elsewhere than {target}"
            )));
        }
        let _lock = directory.lock_for(target)?;
        directory.empty()?;
        Ok(Self { directory, name, parent, target: target.into(), _lock })
    }

    /// Gives what was staged the target's name. Unless it `may_replace`, this fails if the name was taken meanwhile.
    pub fn publish(self, may_replace: bool) -> Result<()> {
        failpoint::reached("export-staged");
        let (from, to, name) = (&self.directory.fd, &self.parent.fd, name_of(&self.target));
        let flags = if may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match renameat_with(from, STAGED, to, name, flags) {
            // NFS and some FUSE file systems take no flags.
            Err(Errno::INVAL) if self.parent.entry(name)?.is_some() => Err(Errno::EXIST),
            Err(Errno::INVAL) => renameat(from, STAGED, to, name),
            renamed => renamed,
        }
        .cannot("make", &self.target)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Err(error) = self.parent.remove_all(self.name.as_bytes()) {
            log::warn!("{error}");
        }
    }
}

fn name_of(target: &Path) -> &[u8] {
    target.file_name().unwrap_or_default().as_bytes()
}
