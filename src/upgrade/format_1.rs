//! The one reader of store format 1.
//!
//! A pack `N-COUNT.pack` is its objects, each followed by a checksum for every 64 KiB, and then
//! `COUNT` index entries: a hash, a `u32` offset and a `u64` length. A root is records and then the
//! BLAKE3 of all before it. A record is a `u32` length and that many bytes of postcard; if the
//! length's top bit is set, an object's hash and length follow. Integers are little-endian.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader, Read, Take};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use blake3::Hash;
use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::files::Timestamp;
use collectionfs_store::Object;
use collectionfs_xml::Kind;
use serde::Deserialize;

use crate::local::Access;
use crate::resolve::Name;
use crate::snapshot::{Content, Document, Dropped, Locator, Media, OptionsHash, Permissions, Provenance, Retry, Row};

const INDEX_ENTRY: usize = 32 + 4 + 8;
const HAS_OBJECT: u32 = 1 << 31;

/// A pack of format 1, as its name describes it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct OldPack {
    number: u32,
    /// The number of objects in the pack.
    pub count: u32,
    /// The pack's length before the upgrade began to append to it. Such a pack is called `N-COUNT-END.pack`.
    pub end: Option<u64>,
}

impl OldPack {
    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_suffix(".pack")?.split('-');
        let (number, count) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        Some(Self { number, count, end: parts.next().and_then(|end| end.parse().ok()) })
            .filter(|pack| pack.name() == name)
    }

    pub fn name(&self) -> String {
        format!("{}-{}{}.pack", self.number, self.count, self.end.map(|end| format!("-{end}")).unwrap_or_default())
    }

    /// Each object with its offset, or `None` for an entry that points outside the pack.
    pub fn index(&self, file: &File) -> io::Result<Vec<Option<(u64, Object)>>> {
        let (size, len) = (file.metadata()?.len(), self.count as usize * INDEX_ENTRY);
        let start = self.end.unwrap_or(size).min(size).checked_sub(len as u64).ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut bytes = vec![0; len];
        file.read_exact_at(&mut bytes, start)?;
        let entry = |mut entry: &[u8]| {
            let (hash, offset) =
                (Hash::from_bytes(read_array(&mut entry)?), u32::from_le_bytes(read_array(&mut entry)?));
            let (offset, len) = (u64::from(offset), u64::from_le_bytes(read_array(&mut entry)?));
            Ok((offset.saturating_add(len) <= start).then_some((offset, Object { hash, len })))
        };
        bytes.chunks(INDEX_ENTRY).map(entry).collect()
    }
}

fn read_array<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

/// The first record of a root.
#[derive(Deserialize)]
pub struct OldSummary {
    pub id: Hash,
    pub taken: Timestamp,
    pub members: u64,
    pub bytes: u64,
}

/// The directories that mirror one at the source, any other directory, the lists, and whether these are narrowed.
type OldPermissions = (Vec<(Vec<u8>, Access)>, Access, Access, bool);
/// A row's dependencies with their fingerprints, its version, and whether its file is hard-linked.
type OldExtras<'a> = (Vec<(&'a [u8], Option<u64>)>, Option<&'a str>, bool);

/// One row of a root. To save room, a `path` or `relative` of `None` means `name`, and a `directory` or `media` of
/// `None` means that of the record before.
#[derive(Deserialize)]
struct OldRecord<'a> {
    name: &'a [u8],
    path: Option<&'a [u8]>,
    source: OldSource<'a>,
    _fingerprint: Option<u64>,
    #[serde(borrow)]
    _extras: Option<OldExtras<'a>>,
    outcome: OldOutcome<'a>,
}

#[derive(Deserialize)]
enum OldSource<'a> {
    File { directory: Option<&'a [u8]>, relative: Option<&'a [u8]> },
    Other(Option<&'a str>),
}

/// A document, or why the entry was dropped. Format 1 has further fields after these, which a pin does not need.
#[derive(Deserialize)]
enum OldOutcome<'a> {
    Document {
        access: Access,
        modified: Timestamp,
        #[serde(borrow)]
        media: Option<(Kind, &'a str)>,
    },
    Dropped(OldError),
}

/// The place, position and message.
#[derive(Deserialize)]
struct OldError(String, Option<Position>, String);

impl From<OldError> for Diagnostic {
    fn from(OldError(place, position, message): OldError) -> Self {
        Self::error(message).in_file(place).at(position)
    }
}

/// Reads a pin of format 1. As an iterator it gives the rows in collection order, each named by its path.
pub struct OldRoot {
    records: Take<BufReader<File>>,
    directory: Option<PathBuf>,
    media: Option<Media>,
}

/// What a root has before its rows.
pub struct OldHeader {
    pub summary: OldSummary,
    pub permissions: Permissions,
    pub skipped: Vec<Diagnostic>,
}

fn malformed() -> io::Error {
    io::Error::other("a record makes no sense")
}

impl OldRoot {
    /// Checks a root's checksum, and reads its header.
    pub fn open(path: &Path) -> io::Result<(Self, OldHeader)> {
        let mut file = File::open(path)?;
        let len = file.metadata()?.len().saturating_sub(blake3::OUT_LEN as u64);
        if blake3::Hasher::new().update_reader((&file).take(len))?.finalize() != read_array(&mut file)? {
            return Err(io::Error::other("its checksum is wrong"));
        }
        io::Seek::rewind(&mut file)?;
        let mut root = Self { records: BufReader::new(file).take(len), directory: None, media: None };
        let summary = postcard::from_bytes(&root.record()?.0).map_err(|_| malformed())?;
        let ((mirrored, directory, lists, narrowed), skipped): (OldPermissions, Vec<OldError>) =
            postcard::from_bytes(&root.record()?.0).map_err(|_| malformed())?;
        let skipped = skipped.into_iter().map(Into::into).collect();
        let mirrored = mirrored.into_iter().map(|(path, access)| (Name::from(path), access)).collect();
        Ok((root, OldHeader { summary, permissions: Permissions { mirrored, directory, lists, narrowed }, skipped }))
    }

    /// Reads the next record's payload, and its object if it has one.
    fn record(&mut self) -> io::Result<(Vec<u8>, Option<Object>)> {
        let (word, mut payload) = (u32::from_le_bytes(read_array(&mut self.records)?), Vec::new());
        self.records.by_ref().take((word & !HAS_OBJECT).into()).read_to_end(&mut payload)?;
        if word & HAS_OBJECT == 0 {
            return Ok((payload, None));
        }
        let hash = Hash::from_bytes(read_array(&mut self.records)?);
        Ok((payload, Some(Object { hash, len: u64::from_le_bytes(read_array(&mut self.records)?) })))
    }

    /// Converts a record to a row. `None` if it is malformed.
    fn row(&mut self, payload: &[u8], object: Option<Object>) -> Option<Row> {
        let record: OldRecord = postcard::from_bytes(payload).ok()?;
        let locator = match record.source {
            OldSource::File { directory, relative } => {
                self.directory = directory.map(|path| OsStr::from_bytes(path).into()).or(self.directory.take());
                Locator::File(self.directory.as_ref()?.join(OsStr::from_bytes(relative.unwrap_or(record.name))))
            }
            OldSource::Other(uri) => uri.map_or(Locator::None, |uri| Locator::Uri(uri.into())),
        };
        let outcome = match record.outcome {
            OldOutcome::Document { access, modified, media } => {
                let media = media.map(|(kind, media_type)| Media { kind, media_type: media_type.to_owned().into() });
                self.media = media.or(self.media.take());
                let (content, media) = (Content::Stored(object?), self.media.clone()?);
                Ok(Document { content, media, modified, access, locator, options_hash: OptionsHash::default() })
            }
            OldOutcome::Dropped(error) => Err(Dropped { error: error.into(), retry: Retry::OnScan, locator }),
        };
        let name = record.path.unwrap_or(record.name);
        let is_path = name.split(|&byte| byte == b'/').all(|part| !part.is_empty());
        is_path.then(|| Row { name: name.into(), outcome, provenance: Provenance::default() })
    }
}

impl Iterator for OldRoot {
    type Item = io::Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = (self.records.limit() > 0).then(|| self.record())?;
        Some(record.and_then(|(payload, object)| self.row(&payload, object).ok_or_else(malformed)))
    }
}
