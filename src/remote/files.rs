//! Listing, naming and reading a remote's small files.

use collectionfs_common::error::{IoContext, Result};
use collectionfs_store::PackName;
use collectionfs_transport::storage::{FileInfo, Freshness, PutIf, WholeFile};
use rayon::prelude::*;

use super::address::Remote;
use super::format::MAX_FILE_SIZE;
use crate::local::{Bottleneck, in_parallel};

const REQUESTS_AT_ONCE: usize = 8;

/// Calls `request` for each item, several at a time, and gives the results in order.
pub fn for_each<T: Sync, R: Send>(items: &[T], request: impl Fn(&T) -> Result<R> + Sync) -> Result<Vec<R>> {
    match items {
        [] | [_] => items.iter().map(request).collect(),
        _ => in_parallel(items.len().min(REQUESTS_AT_ONCE), Bottleneck::Network, || {
            items.par_iter().map(&request).collect()
        }),
    }
}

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

    pub(super) fn write(&self, file: &str, bytes: &[u8]) -> Result<()> {
        self.storage.put(file, bytes, PutIf::Always).map(drop)
    }

    pub(super) fn delete_all<'a>(&self, files: impl IntoIterator<Item = &'a FileInfo>) -> Result<()> {
        for_each(&Vec::from_iter(files), |file| self.storage.delete(&file.name)).map(drop)
    }
}
