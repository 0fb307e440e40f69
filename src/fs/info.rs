//! The files of `.collection/`.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, OnceLock};

use crate::collection::Shown;
use crate::local::{Access, Timestamp};
use crate::snapshot::{List, Snapshot};
use crate::text::one_line;

pub const SHELF: &[u8] = b"snapshots";
/// The rows between two offsets that a list remembers.
const STRIDE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum InfoKind {
    Id,
    List(List),
    Errors,
}

pub const FILES: [(&[u8], InfoKind); 7] = [
    (b"id", InfoKind::Id),
    (b"members", InfoKind::List(List::Members)),
    (b"members0", InfoKind::List(List::Members0)),
    (b"uris", InfoKind::List(List::Uris)),
    (b"b3sums", InfoKind::List(List::B3sums)),
    (b"manifest.jsonl", InfoKind::List(List::Manifest)),
    (b"errors", InfoKind::Errors),
];

pub struct InfoFile {
    pub access: Access,
    pub modified: Timestamp,
    contents: Contents,
}

enum Contents {
    Text(String),
    /// Written out as it is read, since a list can be larger than the rest of the daemon.
    List {
        list: List,
        snapshot: Arc<Snapshot>,
        offsets: OnceLock<Vec<u64>>,
    },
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
    /// In a `shared` mount only the owner reads `errors`, which may quote any source.
    pub fn new(kind: InfoKind, shown: &Shown, shared: bool) -> Self {
        let (snapshot, contents) = match (kind, &shown.current) {
            (InfoKind::Id, Some(snapshot)) => (snapshot, Contents::Text(format!("{}\n", snapshot.id()))),
            (InfoKind::List(list), Some(snapshot)) => {
                (snapshot, Contents::List { list, snapshot: snapshot.clone(), offsets: OnceLock::new() })
            }
            _ => {
                let access = Access::ours(if shared { 0o400 } else { 0o444 });
                return Self { access, modified: Timestamp::now(), contents: Contents::Text(errors(shown)) };
            }
        };
        Self { access: snapshot.list_access(), modified: snapshot.summary.taken, contents }
    }

    pub fn len(&self) -> u64 {
        match &self.contents {
            Contents::Text(text) => text.len() as u64,
            Contents::List { list, snapshot, offsets } => {
                offsets.get_or_init(|| measure(*list, snapshot)).last().map_or(0, |len| *len)
            }
        }
    }

    pub fn read<'a>(&self, offset: u64, size: usize, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        let start = match &self.contents {
            Contents::Text(text) => {
                let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                buffer.extend(&rest[..size.min(rest.len())]);
                offset
            }
            Contents::List { list, snapshot, offsets } => {
                let offsets = offsets.get_or_init(|| measure(*list, snapshot));
                let first = offsets.partition_point(|&start| start <= offset) - 1;
                let needed = |stride: &usize| offsets[*stride] < offset.saturating_add(size as u64);
                (first..offsets.len())
                    .take_while(needed)
                    .for_each(|stride| write_stride(*list, snapshot, stride, buffer));
                offsets[first]
            }
        };
        let rest = buffer.get((offset - start) as usize..).unwrap_or_default();
        &rest[..size.min(rest.len())]
    }
}

/// The offset of each stride, and then the length.
fn measure(list: List, snapshot: &Snapshot) -> Vec<u64> {
    let (mut offsets, mut len, mut lines) = (vec![0], 0, Vec::new());
    for stride in 0..snapshot.rows.len().div_ceil(STRIDE) {
        lines.clear();
        write_stride(list, snapshot, stride, &mut lines);
        len += lines.len() as u64;
        offsets.push(len);
    }
    offsets
}

fn write_stride(list: List, snapshot: &Snapshot, stride: usize, lines: &mut Vec<u8>) {
    let members = (stride * STRIDE..(stride + 1) * STRIDE).filter_map(|row| snapshot.member(row));
    members.for_each(|member| list.write(member, lines));
}

fn errors(shown: &Shown) -> String {
    let problems = shown.current.iter().flat_map(|snapshot| snapshot.problems()).map(ToString::to_string);
    let failure = shown.failure.iter().map(|failure| one_line(&failure.to_string()));
    problems.chain(failure).map(|line| line + "\n").collect()
}
