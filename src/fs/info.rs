//! The files of `.collection/`.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use serde::{Deserialize, Serialize};

use crate::collection::Shown;
use crate::local::Access;
use crate::snapshot::{List, Snapshot};

/// The directory in `.collection` that shows each kept snapshot, by id and by pin.
pub const SNAPSHOTS: &[u8] = b"snapshots";
/// A list is written in strides of this many rows, and remembers the offset of each.
const STRIDE: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum InfoKind {
    Id,
    List(List),
    Errors,
}

pub const FILES: [(&[u8], InfoKind); 8] = [
    (b"id", InfoKind::Id),
    (b"members", InfoKind::List(List::Members)),
    (b"members0", InfoKind::List(List::Members0)),
    (b"uris", InfoKind::List(List::Uris)),
    (b"b3sums", InfoKind::List(List::B3sums)),
    (b"manifest.jsonl", InfoKind::List(List::Manifest)),
    (b"catalog.xml", InfoKind::List(List::Catalog)),
    (b"errors", InfoKind::Errors),
];

pub struct InfoFile {
    pub access: Access,
    pub modified: Timestamp,
    contents: InfoText,
}

enum InfoText {
    Text(String),
    /// Generated as it is read, since a whole list could take more memory than the rest of the daemon.
    List {
        lines: ListLines,
        /// The offset of each stride, and then the length.
        offsets: Vec<u64>,
    },
}

struct ListLines {
    list: List,
    snapshot: Arc<Snapshot>,
    /// A relative URI of the snapshot's top directory.
    top: String,
}

/// An [`InfoFile`] without its snapshot, for the journal.
#[derive(Serialize, Deserialize)]
pub struct SavedInfoFile {
    access: Access,
    modified: Timestamp,
    /// The whole text or, of a list, the URI of the top.
    text: String,
    list: Option<(List, Vec<u64>)>,
}

impl SavedInfoFile {
    /// `None` for a list with no snapshot.
    pub fn restore(self, snapshot: Option<Arc<Snapshot>>) -> Option<InfoFile> {
        let Self { access, modified, text, list } = self;
        let contents = match list {
            Some((list, offsets)) => {
                InfoText::List { lines: ListLines { list, snapshot: snapshot?, top: text }, offsets }
            }
            None => InfoText::Text(text),
        };
        Some(InfoFile { access, modified, contents })
    }
}

impl InfoKind {
    /// A number that changes whenever the file would. `None` if there is no such file now.
    pub fn version(self, shown: &Shown) -> Option<u64> {
        let serial = shown.current.as_ref().map(|snapshot| snapshot.serial);
        match self {
            Self::Id | Self::List(_) => serial,
            Self::Errors => {
                let failure = shown.failure.as_ref().map(|failure| failure.message());
                Some(BuildHasherDefault::<DefaultHasher>::new().hash_one((serial, failure)))
            }
        }
    }
}

impl InfoFile {
    /// Makes a file. In a `shared` mount only the owner may read `errors`, which may quote any source. `is_kept` says
    /// that the file is under `snapshots/`, where its directory never shows another snapshot.
    pub fn new(kind: InfoKind, shown: &Shown, is_kept: bool, shared: bool) -> Result<Self> {
        let (snapshot, contents) = match (kind, &shown.current) {
            (InfoKind::Id, Some(snapshot)) => (snapshot, InfoText::Text(format!("{}\n", snapshot.id()?))),
            (InfoKind::List(list), Some(snapshot)) => {
                if list == List::B3sums {
                    // The hash of this list is the id. Its reader may give that to `wait --since`, so the daemon must
                    // know it.
                    snapshot.id()?;
                }
                let by_id = list == List::Catalog && !is_kept;
                let top = if by_id { format!("snapshots/{}", snapshot.id()?) } else { "..".into() };
                let lines = ListLines { list, snapshot: snapshot.clone(), top };
                (snapshot, InfoText::List { offsets: lines.measure()?, lines })
            }
            _ => {
                let access = Access::ours(if shared { 0o400 } else { 0o444 });
                return Ok(Self { access, modified: Timestamp::now(), contents: InfoText::Text(shown.errors()?) });
            }
        };
        Ok(Self { access: snapshot.list_access(), modified: snapshot.taken, contents })
    }

    pub fn save(&self) -> (SavedInfoFile, Option<&Arc<Snapshot>>) {
        let (text, list, snapshot) = match &self.contents {
            InfoText::Text(text) => (text, None, None),
            InfoText::List { lines, offsets } => {
                (&lines.top, Some((lines.list, offsets.clone())), Some(&lines.snapshot))
            }
        };
        (SavedInfoFile { access: self.access, modified: self.modified, text: text.clone(), list }, snapshot)
    }

    pub fn len(&self) -> u64 {
        match &self.contents {
            InfoText::Text(text) => text.len() as u64,
            InfoText::List { offsets, .. } => offsets.last().copied().unwrap_or(0),
        }
    }

    pub fn read<'a>(&self, offset: u64, size: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        buffer.clear();
        let start = match &self.contents {
            InfoText::Text(text) => {
                let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                buffer.extend(&rest[..size.min(rest.len())]);
                offset
            }
            InfoText::List { lines, offsets } => {
                let first = offsets.partition_point(|&start| start <= offset) - 1;
                let needed = |stride: &usize| offsets[*stride] < offset.saturating_add(size as u64);
                let mut strides = (first..offsets.len()).take_while(needed);
                strides.try_for_each(|stride| lines.write_stride(stride as u64, buffer))?;
                offsets[first]
            }
        };
        let rest = buffer.get((offset - start) as usize..).unwrap_or_default();
        Ok(&rest[..size.min(rest.len())])
    }
}

impl ListLines {
    /// The number of strides. An empty list has one, for the text before and after its members.
    fn strides(&self) -> u64 {
        self.snapshot.orders().in_order.len().div_ceil(STRIDE).max(1)
    }

    /// The offset of each stride, and then the length. This takes a pass over every member.
    fn measure(&self) -> Result<Vec<u64>> {
        let (mut offsets, mut len, mut lines) = (vec![0], 0, Vec::new());
        for stride in 0..self.strides() {
            lines.clear();
            self.write_stride(stride, &mut lines)?;
            len += lines.len() as u64;
            offsets.push(len);
        }
        Ok(offsets)
    }

    fn write_stride(&self, stride: u64, lines: &mut Vec<u8>) -> Result<()> {
        let (head, tail) = self.list.ends();
        lines.extend(if stride == 0 { head } else { "" }.as_bytes());
        for member in self.snapshot.members_in(stride * STRIDE..(stride + 1) * STRIDE) {
            let member = member?;
            self.list.write(&self.top, member.path(), &member.document, lines);
        }
        lines.extend(if stride + 1 == self.strides() { tail } else { "" }.as_bytes());
        Ok(())
    }
}
