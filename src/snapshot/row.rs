//! Rows: one for each entry that a source lists, with its document or the error that dropped it.
//!
//! The types that derive `Serialize`, and those of their fields, are the store's format. Postcard writes fields and
//! variants by position, so moving, removing or adding one needs a new version of the format.

use std::borrow::Cow;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Object, Record, Slot, Store, Summable};
use collectionfs_xml::Kind;
use serde::{Deserialize, Serialize};

use super::document::{Content, Document, Locator, Media, OptionsHash};
use super::provenance::Provenance;
use crate::local::Access;
use crate::resolve::Name;

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// In a draft, its name at the source. In a snapshot, its path.
    pub name: Name,
    pub outcome: Result<Document, Dropped>,
    pub provenance: Provenance,
}

/// An entry of the source that is not a member, because it could not be read or processed.
#[derive(Clone, Debug, PartialEq)]
pub struct Dropped {
    pub error: Diagnostic,
    pub retry: Retry,
    pub locator: Locator,
}

/// When a dropped member is tried again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Retry {
    /// When something in its provenance has changed. Until then the result would be the same.
    OnChange,
    /// At every scan that covers it.
    OnScan,
    /// At every scan, and in a live collection also after a while with no event, since the cause may pass.
    Soon,
}

/// Sums over some rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowTotals {
    pub members: u64,
    pub bytes: u64,
    /// The time of the newest member.
    pub newest: Option<Timestamp>,
    /// The read bits that a file of the mounting user must lack, to be closed to all who cannot read every member.
    pub closed: u16,
    pub dropped: u64,
    /// The dropped rows that are to be tried again soon.
    pub retries: u64,
    /// The rows that are hard links or have dependencies, and so can change with no event in their own directory.
    pub dependent: u64,
    pub warnings: u64,
}

impl Summable for RowTotals {
    fn add(&mut self, other: &Self) {
        self.members = self.members.saturating_add(other.members);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.newest = self.newest.max(other.newest);
        self.closed |= other.closed;
        self.dropped = self.dropped.saturating_add(other.dropped);
        self.retries = self.retries.saturating_add(other.retries);
        self.dependent = self.dependent.saturating_add(other.dependent);
        self.warnings = self.warnings.saturating_add(other.warnings);
    }
}

/// The first part of a row's slot. A locator and a provenance follow, so a reader can stop once it has what it needs.
/// Only `kind`, `media_type`, `modified` and the mode's execute bit mean anything on another machine.
#[derive(Serialize, Deserialize)]
enum StoredOutcome<'a> {
    Member {
        kind: Kind,
        media_type: &'a str,
        modified: Timestamp,
        access: Access,
        options_hash: [u8; 8],
        /// The hash and length of bytes that `copy=no` left at the source. The slot's object is then their
        /// block hashes.
        at_source: Option<Object>,
    },
    Dropped(StoredError<'a>, Retry),
}

/// The place, position and message of the error that dropped a member.
type StoredError<'a> = (&'a str, Option<Position>, &'a str);

#[derive(Serialize, Deserialize)]
enum StoredLocator<'a> {
    None,
    Uri(&'a str),
    File(&'a [u8]),
    /// A file whose path is these bytes and then the slot's key.
    FileEndingInKey(&'a [u8]),
}

impl Row {
    pub fn document(&self) -> Option<&Document> {
        self.outcome.as_ref().ok()
    }

    /// Every object that the row keeps in the store.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.object().into_iter().chain(self.further_objects().iter().copied())
    }

    /// Whether the row is a member, and the store has its bytes and its dependencies.
    pub fn is_sound_member(&self, store: &Store) -> bool {
        self.outcome.is_ok() && self.objects().all(|object| store.is_sound(&object))
    }

    /// Every error of the row, and each warning that is about one place.
    pub fn findings(&self) -> impl Iterator<Item = &Diagnostic> {
        let diagnostics = &self.provenance.diagnostics;
        // The error that dropped the row repeats the first error of its processing, if it got that far.
        let dropped = self.outcome.as_ref().err().filter(|_| !diagnostics.iter().any(Diagnostic::is_error));
        diagnostics.iter().filter(|diagnostic| diagnostic.is_finding()).chain(dropped.map(|dropped| &dropped.error))
    }

    pub fn locator(&self) -> &Locator {
        self.outcome.as_ref().map_or_else(|dropped| &dropped.locator, |document| &document.locator)
    }

    /// Bytes that identify the row's source within its collection; see [`Locator::key_or`].
    pub fn source_key(&self) -> Cow<'_, [u8]> {
        self.locator().key_or(&self.name)
    }

    /// The outcome in a slot, and the bytes of its provenance.
    pub(super) fn decode_outcome<'a>(slot: Slot<'a>) -> Option<(Result<Document, Dropped>, &'a [u8])> {
        let ((outcome, locator), rest) = postcard::take_from_bytes(slot.value).ok()?;
        let file = |bytes: Vec<u8>| Locator::File(OsString::from_vec(bytes).into());
        let locator = match locator {
            StoredLocator::None => Locator::None,
            StoredLocator::Uri(uri) => Locator::Uri(uri.into()),
            StoredLocator::File(path) => file(path.into()),
            StoredLocator::FileEndingInKey(start) => file([start, slot.key].concat()),
        };
        let outcome = match outcome {
            StoredOutcome::Member { kind, media_type, modified, access, options_hash, at_source } => {
                let content = match at_source {
                    Some(whole) => Content::AtSource { whole, block_hashes: slot.object },
                    None => Content::Stored(slot.object?),
                };
                let media = Media { kind, media_type: media_type.to_owned().into() };
                Ok(Document { content, media, modified, access, locator, options_hash: OptionsHash(options_hash) })
            }
            StoredOutcome::Dropped((place, position, message), retry) => {
                Err(Dropped { error: Diagnostic::error(message).in_file(place).at(position), retry, locator })
            }
        };
        Some((outcome, rest))
    }

    /// The hash and length of a member's bytes, found without decoding the rest. `Some(None)` for a dropped row, and
    /// `None` for a damaged one.
    pub(super) fn decode_content_name(slot: Slot) -> Option<Option<Object>> {
        match postcard::from_bytes(slot.value).ok()? {
            StoredOutcome::Member { at_source, .. } => at_source.or(slot.object).map(Some),
            StoredOutcome::Dropped(..) => Some(None),
        }
    }
}

impl Record for Row {
    type Totals = RowTotals;

    fn key(&self) -> &[u8] {
        &self.name
    }

    fn object(&self) -> Option<Object> {
        self.document()?.content.object()
    }

    fn further_objects(&self) -> &[Object] {
        &self.provenance.dependencies.groups
    }

    fn totals(&self) -> RowTotals {
        let Provenance { hard_linked, dependencies, .. } = &self.provenance;
        let own = RowTotals { dependent: (*hard_linked || !dependencies.is_empty()).into(), ..RowTotals::default() };
        match &self.outcome {
            Ok(Document { content, modified, access, .. }) => {
                let closed = match access.mode & 0o444 {
                    0o444 => 0,
                    _ => 0o444 & !Access::ours(0o444).limited_to_readers_of(*access).mode,
                };
                let warnings = self.provenance.warnings().count() as u64;
                RowTotals { members: 1, bytes: content.len(), newest: Some(*modified), closed, warnings, ..own }
            }
            Err(dropped) => RowTotals { dropped: 1, retries: (dropped.retry == Retry::Soon).into(), ..own },
        }
    }

    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let outcome = match &self.outcome {
            Ok(Document { content, media, modified, access, options_hash, .. }) => StoredOutcome::Member {
                kind: media.kind,
                media_type: &media.media_type,
                modified: *modified,
                access: *access,
                options_hash: options_hash.0,
                at_source: if let Content::AtSource { whole, .. } = content { Some(*whole) } else { None },
            },
            Err(Dropped { error, retry, .. }) => {
                StoredOutcome::Dropped((&error.place, error.position, &error.message), *retry)
            }
        };
        let locator = match self.locator() {
            Locator::None => StoredLocator::None,
            Locator::Uri(uri) => StoredLocator::Uri(uri),
            Locator::File(path) => {
                let path = path.as_os_str().as_bytes();
                path.strip_suffix(&*self.name).map_or(StoredLocator::File(path), StoredLocator::FileEndingInKey)
            }
        };
        self.provenance.encode(postcard::to_extend(&(outcome, locator), value)?)
    }

    fn decode(slot: Slot) -> Option<Self> {
        let (outcome, provenance) = Self::decode_outcome(slot)?;
        let provenance = Provenance::decode(provenance, slot.further.iter().collect())?;
        Some(Self { name: slot.key.into(), outcome, provenance })
    }
}

/// An entry of the source that could be mistaken for a member but cannot be one, such as a dangling link.
#[derive(Clone, Debug, PartialEq)]
pub struct Skipped(pub Diagnostic);

impl Record for Skipped {
    type Totals = ();

    fn key(&self) -> &[u8] {
        self.0.place.as_bytes()
    }

    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(&(self.0.position, &self.0.message), value)
    }

    fn decode(slot: Slot) -> Option<Self> {
        let (position, message): (Option<Position>, &str) = postcard::from_bytes(slot.value).ok()?;
        Some(Self(Diagnostic::error(message).in_file(str::from_utf8(slot.key).ok()?).at(position)))
    }
}
