//! What the steps that make a row share: the settings and caches of one scan, and the rules for reusing a row.

use collectionfs_common::error::Result;
use collectionfs_common::files::{Fingerprint, Timestamp};

use super::dependencies::{DependencyChecker, DependencyStatus};
use super::permission_check::PermissionCheck;
use super::reader::MemberReader;
use super::source_files::SourceFileCache;
use crate::resolve::Entry;
use crate::snapshot::{Locator, OptionsHash, Retry, Row};

/// Which fingerprints are believed when they say that nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// No fingerprint, and no version that a server gives, as `refresh --reread` asks.
    Nothing,
    /// The fingerprints of file systems with a true ctime.
    Strong,
    /// Weak fingerprints too. A poll needs this, or it would read such sources whole every few seconds.
    All,
}

/// The settings and caches of one scan. Its threads share them.
pub struct ScanContext<'a> {
    pub reader: MemberReader<'a>,
    /// The `copy` option. Unlike [`MemberReader::keeps_bytes`], a dry run does not clear it.
    pub copy: bool,
    pub options_hash: OptionsHash,
    /// The source is a directory, so a file that has gone since it was listed is left out, with no error.
    pub from_directory: bool,
    pub trust: Trust,
    /// Present if other users can enter the mount.
    pub permissions: Option<PermissionCheck<'a>>,
    pub dependencies: DependencyChecker<'a>,
    pub source_files: SourceFileCache,
    /// The time of new members whose source gives none.
    pub now: Timestamp,
}

/// An entry that needs a row.
pub struct RowRequest<'e, 'p> {
    pub entry: &'e Entry,
    pub locator: Locator,
    /// The row that the same source had in the previous scan.
    pub previous: Option<&'p Row>,
}

impl ScanContext<'_> {
    pub fn has_sound_document(&self, row: &Row) -> bool {
        row.document().is_some_and(|document| document.content.is_sound(self.reader.batch.store()))
    }

    /// Whether a row's outcome can be used again if nothing that it was made from has changed. That is so for a member
    /// whose bytes are sound, and for a failure that would only repeat.
    pub fn has_reusable_outcome(&self, row: &Row) -> bool {
        let would_fail_again = row.outcome.as_ref().is_err_and(|dropped| dropped.retry == Retry::OnChange);
        self.trust > Trust::Nothing && (would_fail_again || self.has_sound_document(row))
    }

    /// Whether a row's own fingerprint can be trusted, and its local dependencies can be taken to be unchanged.
    pub fn trusts(&self, row: &Row, dependencies: DependencyStatus) -> bool {
        let is_weak = dependencies.has_weak_fingerprint || row.provenance.fingerprint.is_some_and(Fingerprint::is_weak);
        !dependencies.is_stale && self.trust >= if is_weak { Trust::All } else { Trust::Strong }
    }

    /// Prepares a row from the pool or an earlier scan to be used without a check of its source.
    pub fn take_unchecked(&self, mut row: Row) -> Result<Row> {
        self.permissions.as_ref().map_or(Ok(()), |permissions| permissions.narrow_earlier(&mut row))?;
        Ok(row)
    }
}
