//! Converting between our types and fuser's, and how long the kernel may cache an answer.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo, Request};

use crate::fs::kernel::{Attributes, Caller, Refusal, Type};

const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
pub const BLOCK: u32 = 4096;

/// How long the kernel may trust a name. After 6.18 it can miss the invalidation of a name whose
/// first lookup is under way, so there it must ask again now and then, unless the mount never changes.
pub fn name_life(never_changes: bool) -> Duration {
    if never_changes || collectionfs_common::system::kernel_version() <= (6, 18) {
        FOREVER
    } else {
        Duration::from_secs(10)
    }
}

impl From<Refusal> for Errno {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotFound => Self::ENOENT,
            Refusal::NotADirectory => Self::ENOTDIR,
            Refusal::IsADirectory => Self::EISDIR,
            Refusal::Denied => Self::EACCES,
            Refusal::Failed => Self::EIO,
            Refusal::NoSuchAttribute => Self::ENODATA,
            Refusal::Unsupported => Self::EOPNOTSUPP,
        }
    }
}

pub fn file_type(kind: Type) -> FileType {
    match kind {
        Type::File => FileType::RegularFile,
        Type::Directory => FileType::Directory,
        Type::Link => FileType::Symlink,
    }
}

/// Attributes with no times, mode or owner.
pub fn bare_attr(inode: u64, kind: Type, size: u64) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode),
        kind: file_type(kind),
        size,
        blocks: size.div_ceil(512),
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: BLOCK,
        flags: 0,
    }
}

pub fn full_attr(attributes: Attributes) -> FileAttr {
    let Attributes { inode, kind, size, links, access, modified, .. } = attributes;
    let (time, perm, uid, gid) = (modified.to_system_time(), access.mode, access.uid, access.gid);
    FileAttr { atime: time, mtime: time, ctime: time, perm, uid, gid, nlink: links, ..bare_attr(inode, kind, size) }
}

/// How long the kernel may cache these attributes.
pub fn time_to_live(attributes: &Attributes) -> Duration {
    if attributes.fleeting { Duration::ZERO } else { FOREVER }
}

pub fn caller(request: &Request) -> Caller {
    // A request with no user is treated as that of a user who owns nothing.
    Caller { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX), pid: request.pid() }
}
