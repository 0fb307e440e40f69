//! Who may read a member.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use collectionfs_common::files::{ExcludedPaths, Tracer};
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};

const READ: u16 = 0o4;
const SEARCH: u16 = 0o1;

/// An owner and a mode that has no write or set-id bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[repr(Rust, packed(2))]
pub struct Access {
    pub uid: u32,
    pub gid: u32,
    pub mode: u16,
}

impl Access {
    pub fn of(metadata: &Metadata) -> Self {
        Self { uid: metadata.uid(), gid: metadata.gid(), mode: (metadata.mode() & 0o555) as u16 }
    }

    /// Owned by the mounting user.
    pub fn ours(mode: u16) -> Self {
        Self { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode }
    }

    /// The access of a directory that lists what a file with this access holds.
    pub fn searchable(self) -> Self {
        let readers = self.mode & 0o444;
        let mode = readers | readers >> 2;
        Self { mode, ..self }
    }

    /// Whether a user may read and search a directory with this access.
    pub fn lets_list(self, uid: u32, groups: impl FnOnce() -> Vec<u32>) -> bool {
        let shift = match uid {
            0 => return true,
            _ if uid == self.uid => 6,
            _ if groups().contains(&{ self.gid }) => 3,
            _ => 0,
        };
        self.mode >> shift & (READ | SEARCH) == READ | SEARCH
    }

    /// Clears the bits of the owner, the group or the others, wherever someone in that class might be unable to read
    /// `other`.
    pub fn limited_to_readers_of(self, other: Access) -> Self {
        self.limited_by(other, READ)
    }

    /// Clears the bits of each class in which someone might lack `permission` on `required`, which is the access of a
    /// file or directory on the way to this one.
    fn limited_by(self, required: Access, permission: u16) -> Self {
        let [user, group, other] = [6, 3, 0].map(|shift| required.mode >> shift & permission != 0);
        let (same_user, same_group) = (self.uid == required.uid, self.gid == required.gid);
        let its_owner_passes = user || same_user || required.uid == 0;
        // The mounting user read the source, and root can read anything.
        let privileged = self.uid == 0 || self.uid == geteuid().as_raw();
        let classes = [
            (0o700, privileged || if same_user { user } else { group && other }),
            (0o070, its_owner_passes && group && (same_group || other)),
            (0o007, its_owner_passes && other && (same_group || group)),
        ];
        let kept: u16 = classes.iter().filter(|(_, passes)| *passes).map(|(bits, _)| bits).sum();
        let mode = self.mode & kept;
        Self { mode, ..self }
    }
}

/// Narrows modes for a mount that other users can enter, so that a user who could not reach a source, because of a
/// directory, a link or an access list on the way, cannot read its member either.
pub struct PermissionMask {
    tracer: Tracer,
    /// The access of each directory that has been examined.
    directories: Mutex<HashMap<PathBuf, Access>>,
}

impl PermissionMask {
    pub fn new(excluded_paths: &ExcludedPaths) -> Self {
        Self { tracer: Tracer::new(excluded_paths), directories: Mutex::default() }
    }

    /// Narrows `access` to the users who could open `path` for reading.
    pub fn narrow(&self, access: Access, path: &Path) -> Access {
        self.narrow_to_target(access, path).0
    }

    /// [`PermissionMask::narrow`] for a file that was read. The result is private unless `was_read` confirms that `path`
    /// still leads to that file. Otherwise a link that was swapped in just for the read could give a private file the
    /// access of a public one.
    pub fn narrow_read(&self, access: Access, path: &Path, was_read: impl FnOnce(&Metadata) -> bool) -> Access {
        let (access, target) = self.narrow_to_target(access, path);
        let found =
            match openat2(CWD, &target, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
                Err(Errno::NOSYS | Errno::PERM) => fs::symlink_metadata(&target),
                opened => opened.map_err(Into::into).and_then(|file| File::from(file).metadata()),
            };
        if found.is_ok_and(|found| was_read(&found)) { access } else { Access::ours(0o400) }
    }

    fn narrow_to_target(&self, access: Access, path: &Path) -> (Access, PathBuf) {
        let (above, rest) = self.tracer.trace(path);
        let steps = above.steps.iter().chain(&rest.steps);
        let reached = steps
            .filter_map(|step| step.parent())
            .fold(access, |access, directory| access.limited_by(self.directory(directory), SEARCH));
        (reached.limited_by(effective_access(&rest.target), READ), rest.target)
    }

    fn directory(&self, path: &Path) -> Access {
        if let Some(known) = self.directories.lock().get(path) {
            return *known;
        }
        let access = effective_access(path);
        self.directories.lock().insert(path.into(), access);
        access
    }
}

/// The owner and mode of `path`, without the bits that its access list may deny. If `path` cannot be examined, nobody
/// has access.
fn effective_access(path: &Path) -> Access {
    let Ok(metadata) = fs::metadata(path) else {
        return Access::ours(0);
    };
    let mut access = Access::of(&metadata);
    // An access list can deny anyone but the owner, whatever the mode says.
    let granted =
        match (extended_attribute(path, "system.posix_acl_access"), extended_attribute(path, "system.nfs4_acl")) {
            (Ok(None), Ok(None)) => 0o077,
            (Ok(None), Ok(Some(list))) => super::nfs4::granted(&list),
            _ => 0,
        };
    access.mode &= 0o700 | granted;
    access
}

fn extended_attribute(path: &Path, name: &str) -> Result<Option<Vec<u8>>, Errno> {
    let mut value = match rustix::fs::getxattr(path, name, &mut [0u8; 0]) {
        Err(Errno::NODATA | Errno::NOTSUP) => return Ok(None),
        length => vec![0; length?],
    };
    let length = rustix::fs::getxattr(path, name, &mut value[..])?;
    value.truncate(length);
    Ok(Some(value))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn access() -> impl Strategy<Value = Access> {
        (70_001..70_004u32, 1..4u32, 0..0o1000u16).prop_map(|(uid, gid, mode)| Access { uid, gid, mode })
    }

    fn kernel_allows(access: Access, uid: u32, groups: u32, permission: u16) -> bool {
        let shift = match (access.uid == uid, groups >> access.gid & 1 == 1) {
            (true, _) => 6,
            (false, true) => 3,
            (false, false) => 0,
        };
        access.mode >> shift & permission != 0
    }

    #[test]
    fn a_file_that_its_path_no_longer_leads_to_is_private() {
        let permission_mask = PermissionMask::new(&ExcludedPaths::default());
        let (open, path) = (Access::ours(0o444), Path::new("/etc/passwd"));
        assert_eq!(permission_mask.narrow_read(open, path, Metadata::is_file), open);
        assert_eq!(permission_mask.narrow_read(open, path, |_| false), Access::ours(0o400));
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(4096))]

        #[test]
        fn nobody_passes_who_fails_at_the_source(
            file in access(), required in access(), uid in 70_001..70_005u32, groups in 0..16u32,
        ) {
            if kernel_allows(file.limited_by(required, SEARCH), uid, groups, READ) {
                prop_assert!(kernel_allows(file, uid, groups, READ));
                prop_assert!(kernel_allows(required, uid, groups, SEARCH));
            }
        }
    }
}
