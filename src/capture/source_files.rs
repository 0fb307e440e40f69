//! Reads the neighbours that members refer to, and tells whether they have changed.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::uri::encode_path;
use collectionfs_xml::SourceFiles;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::pedigree::{DependencyState, SourceDependency, digest};
use crate::resolve::{FileTree, Name, Source};

/// The cache of neighbours' bytes is emptied when it would exceed this.
const MAX_CACHED_BYTES: usize = 64 << 20;

type BytesByUri = HashMap<String, Arc<[u8]>>;

/// What one scan knows of neighbours, by their URIs, so that a DTD is read once however many members share it.
#[derive(Default)]
pub struct SourceFileCache {
    fingerprints: Mutex<HashMap<String, SourceDependency>>,
    /// The neighbours' bytes, and the sum of their lengths.
    bytes: Mutex<(BytesByUri, usize)>,
}

/// The neighbours of one member.
pub struct MemberFiles<'a> {
    cache: &'a SourceFileCache,
    tree: Arc<dyn FileTree>,
    own_path: Name,
    /// The URI of the top of `tree`.
    top: String,
    /// The limit on a neighbour's size. One byte more is read, so that the caller can tell that it was exceeded.
    largest: u64,
}

impl<'a> MemberFiles<'a> {
    /// `None` if the member's source has no way to find neighbours.
    pub fn of(member: &dyn Source, cache: &'a SourceFileCache, largest: u64) -> Result<Option<Self>> {
        Ok(member.source_files()?.map(|(tree, own_path)| Self {
            cache,
            top: tree.uri_of(b""),
            tree,
            own_path,
            largest,
        }))
    }

    /// A neighbour's current fingerprint. The neighbour is read only if its source cannot confirm the `earlier` one.
    pub fn fingerprint(&self, path: &[u8], earlier: Option<&SourceDependency>) -> Result<SourceDependency> {
        let known = self.cache.fingerprints.lock().get(&self.tree.uri_of(path)).cloned();
        known.map_or_else(|| self.look_at(path, earlier).map(|(fingerprint, _)| fingerprint), Ok)
    }

    /// The current fingerprints of these neighbours. `None` if the state of any has changed.
    pub fn unchanged(&self, earlier: &[SourceDependency]) -> Result<Option<Vec<SourceDependency>>> {
        let same = |earlier: &SourceDependency| {
            let now = self.fingerprint(&percent_decode_str(&earlier.path).collect::<Vec<_>>(), Some(earlier))?;
            Ok((now.state == earlier.state).then_some(now))
        };
        earlier.iter().map(same).collect()
    }

    /// Asks the source for a neighbour, and caches its fingerprint. A missing or unreadable neighbour is a state, not an
    /// error: only a failure that may pass, or is this machine's own, is returned.
    fn look_at(&self, path: &[u8], earlier: Option<&SourceDependency>) -> Result<(SourceDependency, Arc<[u8]>)> {
        let mut fingerprint =
            SourceDependency { path: encode_path(path), version: None, state: DependencyState::Absent, modified: None };
        let mut bytes = Vec::new();
        let mut read = || -> Result<()> {
            let Some(file) = self.tree.clone().find(&path.into())? else { return Ok(()) };
            match (file.open(earlier.and_then(|earlier| earlier.version.as_deref()))?, earlier) {
                (Some(body), _) => {
                    body.reader
                        .take(self.largest.saturating_add(1))
                        .read_to_end(&mut bytes)
                        .map_err(Error::unreadable)?;
                    (fingerprint.version, fingerprint.modified) = (body.version, body.modified);
                    fingerprint.state = DependencyState::Read(digest(&blake3::hash(&bytes)));
                }
                (None, Some(earlier)) => {
                    fingerprint = SourceDependency { modified: file.modified().or(earlier.modified), ..earlier.clone() }
                }
                (None, None) => return Err(Error::unavailable("its source gave no bytes")),
            }
            Ok(())
        };
        match read() {
            Err(error) if error.may_pass() || error.kind() == ErrorKind::Other => return Err(error),
            Err(error) => fingerprint.state = DependencyState::Unreadable(error.message().into()),
            Ok(()) => {}
        }
        self.cache.fingerprints.lock().insert(self.tree.uri_of(path), fingerprint.clone());
        Ok((fingerprint, bytes.into()))
    }
}

impl SourceFiles for MemberFiles<'_> {
    fn source(&self) -> &str {
        &self.top
    }

    fn own_path(&self) -> &[u8] {
        &self.own_path
    }

    fn read(&self, path: &[u8]) -> Result<Option<Arc<[u8]>>> {
        let uri = self.tree.uri_of(path);
        if let Some(bytes) = self.cache.bytes.lock().0.get(&uri) {
            return Ok(Some(bytes.clone()));
        }
        let (fingerprint, bytes) = self.look_at(path, None)?;
        match fingerprint.state {
            DependencyState::Absent => return Ok(None),
            DependencyState::Unreadable(why) => return Err(Error::unavailable(why)),
            DependencyState::Read(_) => {}
        }
        let (kept, size) = &mut *self.cache.bytes.lock();
        if *size + bytes.len() > MAX_CACHED_BYTES {
            (*kept, *size) = Default::default();
        }
        *size += bytes.len();
        kept.insert(uri, bytes.clone());
        Ok(Some(bytes))
    }
}
