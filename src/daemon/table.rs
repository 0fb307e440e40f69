//! Our mounts in the kernel's mount table. The source field of each is its store's path.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::files::{ExcludedPaths, identity};

use crate::fs::fuse::SUBTYPE;
use crate::local::{MOUNT_TABLE, MountEntry};

/// The line of one collectionfs mount in the mount table.
#[derive(Clone, Debug, PartialEq)]
pub struct Mounted {
    pub id: u32,
    pub point: PathBuf,
    /// The directory of the file system that is at `point`: `/`, unless this is a bind mount.
    pub root: PathBuf,
    pub store: PathBuf,
    /// The id of the user who mounted.
    pub owner: u32,
    /// Major and minor number. The minor one names the FUSE connection.
    pub device: (u32, u32),
}

impl Mounted {
    /// Whether its mount point leads to another file system, which unmounting would take off instead.
    pub fn is_covered(&self) -> bool {
        identity(&self.point).is_some_and(|(device, _)| device != rustix::fs::makedev(self.device.0, self.device.1))
    }
}

/// Every collectionfs mount, oldest first. A later one hides an earlier one at the same point.
pub fn all() -> Result<Vec<Mounted>> {
    let path = Path::new(MOUNT_TABLE);
    Ok(parse(&std::fs::read(path).cannot("read", path)?))
}

/// Resolves links without entering a mount of ours, so it works on one that is dead, or another user's.
pub fn canonical(path: &Path) -> Result<PathBuf> {
    let excluded_paths = ExcludedPaths { closed: all()?.into_iter().map(|mount| mount.point).collect() };
    Ok(excluded_paths.trace(&std::path::absolute(path).cannot("find", path)?).target)
}

/// The mount that `path` is in, and the rest of the path.
pub fn locate(path: &Path) -> Result<Option<(Mounted, PathBuf)>> {
    let mounts = all()?;
    let target = canonical(path)?;
    let inside = mounts.into_iter().filter_map(|mount| {
        let rest = target.strip_prefix(&mount.point).ok()?.to_owned();
        Some((mount, rest))
    });
    Ok(inside.max_by_key(|(mount, _)| mount.point.as_os_str().len()))
}

/// The mount whose mount point `path` is.
pub fn at(path: &Path) -> Result<Option<Mounted>> {
    Ok(locate(path)?.filter(|(_, rest)| rest.as_os_str().is_empty()).map(|(mount, _)| mount))
}

fn parse(table: &[u8]) -> Vec<Mounted> {
    let ours = |MountEntry { id, device, root, point, kind, source, options }| {
        kind.strip_prefix("fuse.").filter(|subtype| *subtype == SUBTYPE)?;
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
        let store = OsString::from_vec(percent_encoding::percent_decode(&source).collect()).into();
        Some(Mounted { id, point, root, store, owner, device })
    };
    MountEntry::parse_all(table).filter_map(ours).collect()
}

/// A store's path as a mount's source, with nothing in it that mount options treat specially.
pub fn source_for(store: &Path) -> String {
    collectionfs_common::uri::encode_path(store.as_os_str().as_encoded_bytes()).replace(',', "%2C")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_lines_are_read() {
        let ours = br"61 25 0:52 /a /my\040mount ro shared:7 - fuse.collectionfs /s%2C%20t ro,user_id=7,group_id=8";
        let expected = Mounted {
            id: 61,
            point: "/my mount".into(),
            root: "/a".into(),
            store: "/s, t".into(),
            owner: 7,
            device: (0, 52),
        };
        assert_eq!(parse(ours), [expected]);
        assert_eq!(source_for(Path::new("/s, t")), "/s%2C%20t");
        assert_eq!(parse(b"61 25 0:52 / /m ro - fuse.sshfs host: ro,user_id=7"), []);
    }
}
