//! Reads the neighbours that members refer to, and tells whether they have changed.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::uri::encode_path;
use collectionfs_xml::Neighbours;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::pedigree::{NeighbourStamp, NeighbourState, digest};
use crate::resolve::{FileTree, Name, Source};

/// The cache of neighbours' bytes is emptied when it would exceed this.
const MOST_CACHED_BYTES: usize = 64 << 20;

type BytesByUri = HashMap<String, Arc<[u8]>>;

/// What one look knows of neighbours, by their URIs, so that a DTD is read once however many members share it.
#[derive(Default)]
pub struct NeighbourCache {
    stamps: Mutex<HashMap<String, NeighbourStamp>>,
    /// The neighbours' bytes, and the sum of their lengths.
    bytes: Mutex<(BytesByUri, usize)>,
}

/// The neighbours of one member.
pub struct Neighbourhood<'a> {
    cache: &'a NeighbourCache,
    tree: Arc<dyn FileTree>,
    own_path: Name,
    /// The URI of the top of `tree`.
    top: String,
    /// The limit on a neighbour's size. One byte more is read, so that the caller can tell that it was exceeded.
    largest: u64,
}

impl<'a> Neighbourhood<'a> {
    /// `None` if the member's source has no way to find neighbours.
    pub fn of(member: &dyn Source, cache: &'a NeighbourCache, largest: u64) -> Result<Option<Self>> {
        Ok(member.neighbours()?.map(|(tree, own_path)| Self { cache, top: tree.uri_of(b""), tree, own_path, largest }))
    }

    /// A neighbour's current stamp. The neighbour is read only if its source cannot confirm the `earlier` one.
    pub fn stamp(&self, path: &[u8], earlier: Option<&NeighbourStamp>) -> Result<NeighbourStamp> {
        let known = self.cache.stamps.lock().get(&self.tree.uri_of(path)).cloned();
        known.map_or_else(|| self.look_at(path, earlier).map(|(stamp, _)| stamp), Ok)
    }

    /// The current stamps of these neighbours. `None` if the state of any has changed.
    pub fn unchanged(&self, earlier: &[NeighbourStamp]) -> Result<Option<Vec<NeighbourStamp>>> {
        let same = |earlier: &NeighbourStamp| {
            let now = self.stamp(&percent_decode_str(&earlier.path).collect::<Vec<_>>(), Some(earlier))?;
            Ok((now.state == earlier.state).then_some(now))
        };
        earlier.iter().map(same).collect()
    }

    /// Asks the source for a neighbour, and caches its stamp. A missing or unreadable neighbour is a state, not an
    /// error: only a failure that may pass, or is this machine's own, is returned.
    fn look_at(&self, path: &[u8], earlier: Option<&NeighbourStamp>) -> Result<(NeighbourStamp, Arc<[u8]>)> {
        let mut stamp =
            NeighbourStamp { path: encode_path(path), version: None, state: NeighbourState::Absent, modified: None };
        let mut bytes = Vec::new();
        let mut read = || -> Result<()> {
            let Some(file) = self.tree.clone().find(&path.into())? else { return Ok(()) };
            match (file.open(earlier.and_then(|earlier| earlier.version.as_deref()))?, earlier) {
                (Some(body), _) => {
                    body.reader
                        .take(self.largest.saturating_add(1))
                        .read_to_end(&mut bytes)
                        .map_err(Error::unreadable)?;
                    (stamp.version, stamp.modified) = (body.version, body.modified);
                    stamp.state = NeighbourState::Read(digest(&blake3::hash(&bytes)));
                }
                (None, Some(earlier)) => {
                    stamp = NeighbourStamp { modified: file.modified().or(earlier.modified), ..earlier.clone() }
                }
                (None, None) => return Err(Error::unavailable("its source gave no bytes")),
            }
            Ok(())
        };
        match read() {
            Err(error) if error.may_pass() || error.kind() == ErrorKind::Other => return Err(error),
            Err(error) => stamp.state = NeighbourState::Unreadable(error.message().into()),
            Ok(()) => {}
        }
        self.cache.stamps.lock().insert(self.tree.uri_of(path), stamp.clone());
        Ok((stamp, bytes.into()))
    }
}

impl Neighbours for Neighbourhood<'_> {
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
        let (stamp, bytes) = self.look_at(path, None)?;
        match stamp.state {
            NeighbourState::Absent => return Ok(None),
            NeighbourState::Unreadable(why) => return Err(Error::unavailable(why)),
            NeighbourState::Read(_) => {}
        }
        let (kept, size) = &mut *self.cache.bytes.lock();
        if *size + bytes.len() > MOST_CACHED_BYTES {
            (*kept, *size) = Default::default();
        }
        *size += bytes.len();
        kept.insert(uri, bytes.clone());
        Ok(Some(bytes))
    }
}
