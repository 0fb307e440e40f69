//! The table of contents of an archive of either format.

use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use parking_lot::Mutex;

use super::container::{ArchiveFormat, Container};
use super::memory::SourceMemory;
use super::spool::Window;
use super::tar::index::TarIndex;
use super::zip::index::ZipIndex;
use crate::resolve::member::linked::LinkedFiles;
use crate::uri::NameEncoding;

/// An archive's table of contents.
pub enum ArchiveIndex {
    /// The second field has the files by path. It is built on first use, since only a member's references to other
    /// files need it.
    Zip(ZipIndex, OnceLock<Result<LinkedFiles<usize>>>),
    Tar(Arc<TarIndex>, TarBytes),
}

/// A tar archive's decompressed bytes. If the index was kept from an earlier scan, they are decoded on first use.
pub struct TarBytes {
    decoded: OnceLock<Result<Window>>,
    limits: Limits,
}

/// The version, limits and index of the last compressed tar archive, so that a scan of an unchanged one decodes
/// nothing.
#[derive(Default)]
struct LastTar(Mutex<Option<(blake3::Hash, Limits, Arc<TarIndex>)>>);

impl ArchiveIndex {
    /// Reads the table of contents. `None` if `archive` turns out to be a single compressed file.
    pub fn read(
        archive: &Container,
        encoding: Option<NameEncoding>,
        limits: &Limits,
        memory: &SourceMemory,
    ) -> Result<Option<Self>> {
        if archive.format != Some(ArchiveFormat::Tar) {
            return Ok(Some(Self::Zip(ZipIndex::read(&archive.bytes, encoding, limits)?, OnceLock::new())));
        }
        let (last, limits) = (memory.get::<LastTar>(), limits.clone());
        let known = last.0.lock().clone().filter(|known| known.0 == archive.version && known.1 == limits);
        if let Some((.., index)) = known {
            return Ok(Some(Self::Tar(index, TarBytes { decoded: OnceLock::new(), limits })));
        }
        let Some((index, bytes)) = TarIndex::read(&archive.bytes, &limits)? else { return Ok(None) };
        let is_weak = archive
            .dependency
            .as_ref()
            .and_then(|dependency| dependency.fingerprint)
            .is_some_and(|fingerprint| fingerprint.is_weak());
        let index = Arc::new(index);
        *last.0.lock() = (index.is_compressed && !is_weak).then(|| (archive.version, limits.clone(), index.clone()));
        Ok(Some(Self::Tar(index, TarBytes { decoded: Ok(bytes).into(), limits })))
    }

    /// The number of the last file with this name, if that is a newer copy and differs from the first.
    pub fn newest_occurrence(&self, name: &[u8]) -> Option<usize> {
        match self {
            Self::Zip(index, _) => index.is_updated(name).then(|| index.copies(name)),
            Self::Tar(index, _) => index.is_updated(name).then(|| index.copies(name)),
        }
    }

    /// The position of the item that a `jar:` URI names.
    pub fn find(&self, path: &[u8], occurrence: usize) -> Result<usize> {
        match self {
            Self::Zip(index, _) => index.find(path, occurrence),
            Self::Tar(index, _) => index.find(path, occurrence),
        }
    }
}

impl TarBytes {
    /// The decompressed bytes of `archive`, which must be the one that the index was read from.
    pub fn of(&self, archive: &Container) -> Result<Window> {
        let decode = || {
            let changed = || Error::unavailable("the archive changed while it was read").transient();
            TarIndex::read(&archive.bytes, &self.limits)?.map(|(_, bytes)| bytes).ok_or_else(changed)
        };
        self.decoded.get_or_init(decode).clone()
    }
}
