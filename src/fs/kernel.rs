//! What passes between the tree and the kernel, in terms that do not depend on FUSE.

use collectionfs_common::error::Error;
use collectionfs_common::files::Timestamp;
use serde::{Deserialize, Serialize};

use crate::local::Access;
use crate::snapshot::{Directory, Document};

/// The caches that the kernel keeps of the tree. Calls may wait for requests to be answered, so
/// they are never made from a thread that answers them, or with a lock held.
pub trait Kernel: Send + Sync {
    fn forget_name(&self, parent: u64, name: &[u8]);
    fn forget_attributes(&self, inode: u64);
    /// Drops a directory's cached listing. This is needed only where directories are listed without being opened.
    fn forget_listing(&self, directory: u64);
    /// Puts bytes of a file in the page cache.
    fn offer(&self, inode: u64, offset: u64, bytes: &[u8]);
    /// Whether the kernel has the inode. Asking makes it drop the inode's attributes.
    fn knows(&self, inode: u64) -> bool;
}

/// Why a request fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotFound,
    NotADirectory,
    IsADirectory,
    Denied,
    /// The reason is in the log.
    Failed,
    NoSuchAttribute,
    Unsupported,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    File,
    Directory,
    Link,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attributes {
    pub inode: u64,
    pub kind: Type,
    pub size: u64,
    pub links: u32,
    pub access: Access,
    pub modified: Timestamp,
    /// The attributes are about to change, so the kernel must not cache them.
    pub fleeting: bool,
}

/// Who makes a request.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

/// Logs why a request fails, since the caller sees only `EIO`.
pub fn logged(error: Error) -> Refusal {
    log::error!("{error}");
    Refusal::Failed
}

pub fn file_attributes(inode: u64, document: &Document) -> Attributes {
    let Document { access, modified, .. } = *document;
    Attributes { inode, kind: Type::File, size: document.content.len(), links: 1, access, modified, fleeting: false }
}

pub fn directory_attributes(inode: u64, directory: &Directory) -> Attributes {
    let (links, access, modified) = (directory.subdirectories.saturating_add(2), directory.access, directory.modified);
    Attributes { inode, kind: Type::Directory, size: 0, links, access, modified, fleeting: false }
}
