//! What a member that is no local file was made from, as its row's `version` keeps it.

use std::borrow::Cow;

use blake3::Hash;
use collectionfs_common::files::{FileDependency, Timestamp};
use serde::{Deserialize, Serialize};

use crate::snapshot::Row;

/// The versions of a member and of its neighbours. If the member was not processed, only the source's version is
/// stored, as it is; otherwise the whole is stored as JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Pedigree {
    /// What the source called this version of the member.
    pub version: Option<String>,
    /// The [`digest`] and the media type of the bytes that were processed.
    pub processed: Option<(String, String)>,
    /// Each neighbour that was asked for.
    #[serde(rename = "neighbours")]
    pub source_files: Vec<SourceDependency>,
}

/// A neighbour as it was when a member was processed.
#[derive(Clone, Serialize, Deserialize)]
pub struct SourceDependency {
    /// The neighbour's path in its source, percent-encoded.
    pub path: String,
    pub version: Option<String>,
    pub state: DependencyState,
    pub modified: Option<Timestamp>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum DependencyState {
    /// The [`digest`] of its bytes.
    Read(String),
    Absent,
    /// Why it could not be read.
    Unreadable(String),
}

/// The first half of a hash, in hex: enough to tell whether bytes have changed.
pub fn digest(hash: &Hash) -> String {
    hash.to_hex()[..32].to_owned()
}

impl Pedigree {
    pub fn decode(stored: &str) -> Self {
        match stored.starts_with('{') {
            true => serde_json::from_str(stored).unwrap_or_default(),
            false => Self { version: Some(stored.into()), ..Self::default() },
        }
    }

    pub fn encode(&self) -> Option<String> {
        let is_plain = self.processed.is_none() && !self.version.as_ref().is_some_and(|it| it.starts_with('{'));
        if is_plain { self.version.clone() } else { serde_json::to_string(self).ok() }
    }

    /// Updates a row that is being reused: stores this pedigree in it, and a new time if the source gives one. `loaded`
    /// are the local files that processing read.
    pub fn apply_to<'r>(
        &self,
        mut row: Cow<'r, Row>,
        modified: Option<Timestamp>,
        loaded: &[FileDependency],
    ) -> Cow<'r, Row> {
        let version = self.encode();
        if row.provenance.version != version {
            row.to_mut().provenance.version = version;
        }
        let Some(document) = row.document().filter(|_| modified.is_some()) else { return row };
        let is_transformed =
            self.processed.as_ref().is_some_and(|(given, _)| *given != digest(document.content.hash()));
        let modified = if is_transformed { newest(modified, loaded, &self.source_files) } else { modified };
        if let Some(modified) = modified.filter(|&modified| modified != document.modified) {
            row.to_mut().outcome.iter_mut().for_each(|document| document.modified = modified);
        }
        row
    }
}

/// The time of a transformed member, which is that of the newest file that went into it.
pub fn newest(
    own: Option<Timestamp>,
    loaded: &[FileDependency],
    source_files: &[SourceDependency],
) -> Option<Timestamp> {
    let local = loaded.iter().flat_map(|input| std::fs::metadata(&input.path)).map(|found| Timestamp::modified(&found));
    local.chain(source_files.iter().filter_map(|source_file| source_file.modified)).chain(own).max()
}
