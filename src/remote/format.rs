//! The files of a remote. docs/sharing.md specifies them.
//!
//! The types that derive `Serialize` are that format. Postcard writes fields by position, so none
//! may be moved, removed or added without a new version.

use std::collections::BTreeMap;
use std::ops::Range;

use blake3::Hash;
use collectionfs_store::{FrameHeader, MAX_CHUNK_SIZE, PackName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::snapshot::Outline;

/// A [`PushedRoot`] for each name.
pub const NAMES: &str = "names/";
/// A copy of a root for each snapshot id.
pub const IDS: &str = "ids/";
/// A copy of each root that has lost its name. It keeps its packs until the grace of `gc` has passed.
pub const RETIRED: &str = "retired/";
/// Each pack, and then its [`PackIndex`].
pub const PACKS: &str = "packs/";
/// A file for each push that is under way.
pub const LEASES: &str = "pushes/";
/// For each garbage collection that is under way, the packs that it may delete.
pub const DOOMED: &str = "doomed/";

/// No file but a pack is read if it is larger.
pub const MAX_FILE_SIZE: u64 = 64 << 20;
const MAGIC: &str = "collectionfs remote ";
const VERSION: &str = "1\n";

pub fn pack_file(pack: PackName) -> String {
    format!("{PACKS}{}", pack.file_name())
}

pub fn index_file(pack: PackName) -> String {
    format!("{}.index", pack_file(pack))
}

/// Where a frame is: its payload, and right after that its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FramePlace {
    pub pack: PackName,
    pub offset: u64,
    pub payload_len: u32,
    pub objects: u16,
}

impl FramePlace {
    /// The bytes of the pack that the frame takes. `None` if no frame can be that large.
    pub fn range(&self) -> Option<Range<u64>> {
        let len = u64::from(self.payload_len) + FrameHeader::stored_len(self.objects.into()) as u64;
        (len <= 2 * MAX_CHUNK_SIZE as u64).then_some(self.offset..self.offset.checked_add(len)?)
    }
}

/// Where an object is: a frame, and its number among that frame's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location(pub FramePlace, pub u16);

/// Where the objects of a page's slots are. It follows the page in one frame, so a reader needs no
/// index. It need not be trusted, since the page has the objects' hashes.
#[derive(Serialize, Deserialize)]
pub struct LocationTable {
    /// The hash of the page that this location table is for.
    pub page: Hash,
    /// For each slot: no location if it has no bytes, the pieces of a [`ChunkMap`] if its object is
    /// chunked, and otherwise one.
    pub slots: Vec<Vec<Location>>,
}

/// How to read any part of a chunked object, and check it against the object's hash.
#[derive(Serialize, Deserialize)]
pub struct ChunkMap {
    /// For each chunk, the offset in the object at which it ends, and its location.
    pub chunks: Vec<(u64, Location)>,
    /// The BLAKE3 chaining value of each block.
    pub blocks: Vec<[u8; 32]>,
}

/// A table's top page with its location table. The root has a copy, which saves a request.
#[derive(Clone, Serialize, Deserialize)]
pub struct TopPage {
    pub location: Location,
    pub page: Vec<u8>,
    pub location_table: Vec<u8>,
}

/// A pushed snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub struct PushedRoot {
    pub outline: Outline,
    pub tops: Vec<TopPage>,
    /// Every pack that the snapshot needs, so that garbage collection reads no page.
    pub packs: Vec<PackName>,
}

impl PushedRoot {
    /// Whether every pack that it needs is among `packs`.
    pub fn is_within(&self, packs: &BTreeMap<PackName, u64>) -> bool {
        self.packs.iter().all(|pack| packs.contains_key(pack))
    }
}

/// What a pack holds, for later pushes. It is written once the pack is there.
#[derive(Default, Serialize, Deserialize)]
pub struct PackIndex {
    pub size: u64,
    /// For each frame: its offset, the length of its payload, and the start of each object's hash.
    pub frames: Vec<(u64, u32, Vec<ShortHash>)>,
}

/// The first half of an object's hash, by which indexes know the object.
pub type ShortHash = [u8; 16];

pub fn short(hash: &Hash) -> ShortHash {
    hash.as_bytes().as_chunks().0[0]
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain values, into memory")
}

/// A whole file: its version, the value, and the BLAKE3 of both.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = [MAGIC.as_bytes(), VERSION.as_bytes(), &to_bytes(value)].concat();
    bytes.extend(blake3::hash(&bytes).as_bytes());
    bytes
}

/// The value in a file that [`seal`] made. The error says what is wrong with the file.
pub fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, &'static str> {
    bytes.starts_with(MAGIC.as_bytes()).then_some(()).ok_or("it was not written by `collectionfs push`")?;
    let checked = bytes.split_last_chunk().filter(|(checked, sum)| blake3::hash(checked) == **sum);
    let versioned = checked.and_then(|(checked, _)| checked.get(MAGIC.len()..)).ok_or("its checksum is wrong")?;
    let value = versioned.strip_prefix(VERSION.as_bytes()).ok_or("it has a newer format; upgrade collectionfs")?;
    postcard::from_bytes(value).map_err(|_| "it makes no sense")
}
