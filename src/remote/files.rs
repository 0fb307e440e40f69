//! Listing, naming and reading a remote's small files.

use collectionfs_common::error::{IoContext, Result};
use collectionfs_store::PackName;
use collectionfs_transport::storage::{FileInfo, Freshness, WholeFile};

use super::address::Remote;
use super::format::MAX_FILE_SIZE;

impl Remote {
    /// The files whose names start with `prefix`, sorted by name.
    pub(super) fn list(&self, prefix: &str) -> Result<Vec<FileInfo>> {
        let mut files = Vec::new();
        self.storage.list(prefix, &mut |file| {
            files.push(file);
            Ok(())
        })?;
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    /// A file name below `prefix` that nobody else will use.
    pub(super) fn unique_file(&self, prefix: &str) -> Result<String> {
        let name = PackName::random().cannot("make a name for", self.shown().as_ref())?.file_name();
        Ok(format!("{prefix}{}", name.trim_end_matches(".pack")))
    }

    /// Reads a whole file as it is now, past any cache. `None` if there is no such file.
    pub(super) fn read_current(&self, file: &str) -> Result<Option<WholeFile>> {
        self.storage.get(file, MAX_FILE_SIZE, Freshness::Current)
    }
}
