//! The files of a remote. docs/contributing/remote-format.md specifies them.
//!
//! The types that derive `Serialize` are that format. Postcard writes fields by position, so none
//! may be moved, removed or added without a new version.

use std::ops::Range;

use blake3::Hash;
use collectionfs_common::files::Timestamp;
use collectionfs_store::{FrameHeader, MAX_CHUNK_SIZE, PackName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::snapshot::{About, Outline};

/// A [`PushedRoot`] for each name.
pub const NAMES: &str = "names/";
/// A copy of a root for each snapshot id.
pub const IDS: &str = "ids/";
/// A copy of each root that has lost its name. It keeps its packs until the grace of `gc` has passed.
pub const RETIRED: &str = "retired/";
/// Each pack, and its [`PackIndex`].
pub const PACKS: &str = "packs/";
/// Copies of many packs' indexes in one file, so that a push reads few files.
pub const MERGED_INDEXES: &str = "indexes/";
/// The newer [`Placement`] of each root whose objects have moved.
pub const PLACEMENTS: &str = "placements/";
/// A file for each push that is under way.
pub const LEASES: &str = "pushes/";
/// The packs that a `gc` of format 1 may be about to delete. These lists are obeyed, but no longer written.
pub const DOOMED: &str = "doomed/";
/// A `gc` of format 1 knows no placements, and would delete the packs that they need. It frees nothing while there is
/// a name that it cannot read, such as this one.
pub const FORMAT_GUARD: &str = "names/collectionfs format 2/upgrade";

/// No file but a pack is read if it is larger.
pub const MAX_FILE_SIZE: u64 = 64 << 20;
const MAGIC: &str = "collectionfs remote ";
const NEWER: &str = "it has a newer format; upgrade collectionfs";

pub fn pack_file(pack: PackName) -> String {
    format!("{PACKS}{}", pack.file_name())
}

pub fn index_file(pack: PackName) -> String {
    format!("{}.index", pack_file(pack))
}

/// The file that marks a pack as damaged. It holds what was the pack's index, if there was one.
pub fn damage_file(pack: PackName) -> String {
    format!("{}.damaged", pack_file(pack))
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

impl ChunkMap {
    /// The chunks from the one that has `offset` on, each with its range in the object.
    pub fn chunks_from(&self, offset: u64) -> impl Iterator<Item = (Range<u64>, Location)> {
        let first = self.chunks.partition_point(|(end, _)| *end <= offset);
        let mut start = first.checked_sub(1).map_or(0, |before| self.chunks[before].0);
        self.chunks[first..].iter().map(move |&(end, location)| (std::mem::replace(&mut start, end)..end, location))
    }
}

/// A table's top page with its location table. The root has a copy, which saves a request.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TopPage {
    pub location: Location,
    pub page: Vec<u8>,
    pub location_table: Vec<u8>,
}

/// Where all the objects of a snapshot are.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub tops: Vec<TopPage>,
    /// Every pack that the top pages lead to, so that no page must be read to learn which are needed.
    pub packs: Vec<PackName>,
}

impl Placement {
    /// Names the placement in the names of files.
    pub fn key(&self) -> String {
        blake3::hash(&to_bytes(self)).to_hex()[..32].into()
    }
}

/// A pushed snapshot. Neither `gc` nor a repair changes it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PushedRoot {
    pub outline: Outline,
    /// Where the objects were when they were pushed. [`PLACEMENTS`] may have a newer one.
    pub placement: Placement,
    /// `None` in a root of format 1.
    pub record: Option<PushRecord>,
}

/// What a push says about itself and its snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub struct PushRecord {
    pub pushed: Timestamp,
    /// Whether the id serves the same times and execute bits as this root.
    pub is_like_id: bool,
    pub description: Description,
}

/// Where a snapshot came from, without anything that is local.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub options: Vec<(String, String)>,
    pub commit: Option<String>,
    pub message: Option<String>,
}

impl Description {
    pub fn of(about: &About) -> Self {
        let About { options, commit, message, .. } = about.portable();
        Self { options, commit, message }
    }

    pub fn into_about(self) -> About {
        About { source: None, options: self.options, commit: self.commit, message: self.message }
    }
}

impl PushedRoot {
    pub fn seal(&self) -> Vec<u8> {
        match self.record {
            Some(_) => seal(Version::Two, self),
            None => seal(Version::One, &(&self.outline, &self.placement)),
        }
    }

    pub fn unseal(bytes: &[u8]) -> Result<Self, &'static str> {
        match checked(bytes)? {
            (Version::One, value) => parse(value).map(|(outline, placement)| Self { outline, placement, record: None }),
            (Version::Two, value) => parse(value),
        }
    }

    pub fn is_like_id(&self) -> bool {
        self.record.as_ref().is_some_and(|record| record.is_like_id)
    }

    pub fn description(&self) -> Description {
        self.record.as_ref().map(|record| record.description.clone()).unwrap_or_default()
    }
}

/// What a pack holds. A push relies on a pack only while that has an index.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PackIndex {
    pub size: u64,
    /// For each frame: its offset, the length of its payload, and the start of each object's hash.
    pub frames: Vec<(u64, u32, Vec<ShortHash>)>,
}

impl PackIndex {
    /// Each frame of the pack, with the hashes of its objects.
    pub fn places(&self, pack: PackName) -> impl Iterator<Item = (FramePlace, &[ShortHash])> {
        self.frames.iter().map(move |&(offset, payload_len, ref hashes)| {
            (FramePlace { pack, offset, payload_len, objects: hashes.len() as u16 }, &hashes[..])
        })
    }
}

/// The first half of an object's hash, by which indexes know the object.
pub type ShortHash = [u8; 16];

pub fn short(hash: &Hash) -> ShortHash {
    hash.as_bytes().as_chunks().0[0]
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain values, into memory")
}

/// The version of the format that first had a kind of file in its present form.
#[derive(Clone, Copy)]
pub enum Version {
    One = 1,
    Two = 2,
}

/// A whole file: its version, the value, and the BLAKE3 of both.
pub fn seal(version: Version, value: &impl Serialize) -> Vec<u8> {
    let mut bytes = [format!("{MAGIC}{}\n", version as u8).as_bytes(), &to_bytes(value)].concat();
    bytes.extend(blake3::hash(&bytes).as_bytes());
    bytes
}

/// The value in a file that [`seal`] made. The error says what is wrong with the file.
pub fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, &'static str> {
    parse(checked(bytes)?.1)
}

fn checked(bytes: &[u8]) -> Result<(Version, &[u8]), &'static str> {
    bytes.starts_with(MAGIC.as_bytes()).then_some(()).ok_or("it was not written by `collectionfs push`")?;
    let checked = bytes.split_last_chunk().filter(|(checked, sum)| blake3::hash(checked) == **sum);
    match checked.and_then(|(checked, _)| checked.get(MAGIC.len()..)).ok_or("its checksum is wrong")? {
        [b'1', b'\n', value @ ..] => Ok((Version::One, value)),
        [b'2', b'\n', value @ ..] => Ok((Version::Two, value)),
        _ => Err(NEWER),
    }
}

fn parse<T: DeserializeOwned>(value: &[u8]) -> Result<T, &'static str> {
    postcard::from_bytes(value).map_err(|_| "it makes no sense")
}
