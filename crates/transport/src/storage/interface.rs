//! What every kind of storage can do.

use std::ops::Range;
use std::time::SystemTime;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show;

/// The prefix of files that are needed only during one call. A killed process leaves them behind,
/// so a garbage collector should delete the old ones.
pub const SCRATCH: &str = "scratch/";

/// Files by relative name, such as `packs/ab12`. No part of a name is empty or starts with a dot.
///
/// An error names the file. A server's failure that may pass has been tried again already,
/// and is marked with [`Error::may_pass`].
pub trait Storage: Send + Sync {
    /// A whole file, or `None` if it is absent. One of more than `max_size` bytes is an error.
    fn get(&self, name: &str, max_size: u64, freshness: Freshness) -> Result<Option<WholeFile>>;

    /// A range of a file that never changes, or `None` if it is absent. There are fewer bytes only
    /// if the file ends first. A silent server makes it fail within `http-timeout`.
    fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>>;

    /// Writes a file whole or not at all. False if the condition did not hold.
    fn put(&self, name: &str, bytes: &[u8], condition: PutIf<'_>) -> Result<bool>;

    /// Deleting an absent file succeeds.
    fn delete(&self, name: &str) -> Result<()>;

    /// Passes `found` each file whose name starts with `prefix`, in any order, as the pages arrive.
    fn list(&self, prefix: &str, found: &mut dyn FnMut(FileInfo) -> Result<()>) -> Result<()>;

    /// Whether the storage is read with no credentials, so that any other user could do the same.
    fn is_anonymous(&self) -> Result<bool> {
        Ok(false)
    }

    /// Whether [`Storage::put`] obeys this kind of condition. Some S3 servers write regardless, and others refuse
    /// one kind or both. The server is tested at the first call only.
    fn honours(&self, _condition: PutIf<'_>) -> Result<bool> {
        Ok(true)
    }

    /// Asks whether a file is archived, for when its [`FileInfo`] does not say.
    fn is_archived(&self, _name: &str) -> Result<bool> {
        Ok(false)
    }
}

/// Whether a cached copy of a file will do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    /// For a file that never changes: a cache on the way may answer.
    Cached,
    /// For a file that is replaced: caches are bypassed.
    Current,
}

/// The condition under which [`Storage::put`] writes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PutIf<'a> {
    Always,
    Absent,
    /// The file still has this [`WholeFile::version`].
    Version(&'a str),
}

#[derive(Debug, PartialEq)]
pub struct WholeFile {
    pub bytes: Vec<u8>,
    /// Changes when the bytes do. Some servers give none.
    pub version: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct FileInfo {
    pub name: String,
    pub size: u64,
    /// When the file was written, by the storage's clock.
    pub modified: SystemTime,
    /// Whether the file can be read only while it is restored from an archive. `None` if the listing cannot tell.
    pub is_archived: Option<bool>,
}

/// Whether a name stays inside the storage, and means the same in every kind.
pub(super) fn is_name(name: &str) -> bool {
    name.split('/').all(|part| !part.is_empty() && !part.starts_with('.') && !part.contains(char::is_control))
}

/// `name`, unless [`is_name`] refuses it.
pub(super) fn checked(name: &str) -> Result<&str> {
    if is_name(name) {
        Ok(name)
    } else {
        Err(Error::unavailable(format!("`{}` is no name for a remote's file", show(name))))
    }
}
