//! Uploading packs while more are being filled.

use std::collections::BTreeSet;
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{PackName, failpoint};
use parking_lot::Mutex;

use super::address::Remote;
use super::format::{Version, index_file, pack_file, seal};
use super::indexes::Indexes;
use super::packer::{FullPack, Packer};
use super::remote_index::RemoteIndex;

const UPLOADS_AT_ONCE: usize = 4;

/// What a command has uploaded.
#[derive(Default)]
pub struct Uploaded {
    /// These include any pack whose upload failed.
    pub packs: BTreeSet<PackName>,
    pub pack_bytes: u64,
    pub index_bytes: u64,
}

impl Remote {
    /// Gives `work` a packer that leaves out what `indexes` have. Unless this fails, every pack that the packer queued
    /// has arrived when it returns.
    pub(super) fn with_packer<T>(
        &self,
        indexes: Indexes,
        uploaded: &mut Uploaded,
        work: impl FnOnce(Packer) -> Result<T>,
    ) -> Result<T> {
        let (uploads, queue) = sync_channel::<FullPack>(1);
        let (queue, failure, uploaded) = (Arc::new(Mutex::new(queue)), OnceLock::new(), Mutex::new(uploaded));
        let upload = |FullPack { name, bytes, index }| {
            uploaded.lock().packs.insert(name);
            // The index goes first. `gc` rejects a pack by deleting its index, which must not come back after that.
            let index = seal(Version::One, &index);
            self.write(&index_file(name), &index)?;
            uploaded.lock().index_bytes += index.len() as u64;
            failpoint::reached("index-pushed");
            self.write(&pack_file(name), &bytes)?;
            failpoint::reached("pack-pushed");
            uploaded.lock().pack_bytes += bytes.len() as u64;
            Ok(())
        };
        let result = std::thread::scope(|scope| {
            for queue in std::iter::repeat_n(queue, UPLOADS_AT_ONCE) {
                // The queue closes when the last of these threads has stopped, which makes `work` fail.
                let (upload, failure) = (&upload, &failure);
                scope.spawn(move || {
                    let next = || queue.lock().recv().ok().filter(|_| failure.get().is_none());
                    let _ = std::iter::from_fn(next).try_for_each(upload).map_err(|error: Error| failure.set(error));
                });
            }
            work(Packer::new(RemoteIndex::new(indexes), uploads))
        });
        failure.into_inner().map_or(result, Err)
    }
}
