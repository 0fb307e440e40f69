//! The row of a member that is a local file.

use std::borrow::Cow;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use collectionfs_common::error::Result;
use collectionfs_common::files::{Fingerprint, Timestamp};

use super::context::{RowRequest, ScanContext};
use super::processing::{ReadMember, process_and_store};
use super::reader::{ConsistentRead, ReadFailure};
use crate::local::Access;
use crate::snapshot::{Provenance, Row};

/// The previous row if the file and its dependencies are unchanged, or else a new one.
pub fn row<'p>(context: &ScanContext, request: &RowRequest<'_, 'p>, path: &Path) -> Result<Cow<'p, Row>, ReadFailure> {
    if let Some(previous) = request.previous
        && let Some(row) = reuse_if_unchanged(context, previous, path).map_err(ReadFailure::Fatal)?
    {
        return Ok(row);
    }
    let member = read(context, request, path)?;
    process_and_store(context, request, member).map(Cow::Owned).map_err(ReadFailure::Fatal)
}

pub(super) fn reuse_if_unchanged<'p>(context: &ScanContext, row: &'p Row, path: &Path) -> Result<Option<Cow<'p, Row>>> {
    if !context.has_reusable_outcome(row)
        || !context.trusts(row, context.dependencies.check(&row.provenance.dependencies)?)
    {
        return Ok(None);
    }
    let is_same = |found: &fs::Metadata| row.provenance.fingerprint == Some(Fingerprint::of(path, found));
    let Some(metadata) = fs::metadata(path).ok().filter(is_same) else { return Ok(None) };
    let Some(permissions) = &context.permissions else { return Ok(Some(Cow::Borrowed(row))) };
    // A directory above the file may have been closed or opened, which the file's fingerprint does not show.
    let mut row = row.clone();
    row.outcome.iter_mut().for_each(|document| document.access = Access::of(&metadata));
    permissions.narrow_confirmed(&mut row, Some(&metadata))?;
    Ok(Some(Cow::Owned(row)))
}

fn read(context: &ScanContext, request: &RowRequest, path: &Path) -> Result<ReadMember<'static>, ReadFailure> {
    let ConsistentRead { raw, metadata, fingerprint } = context.reader.file(path, request.entry)?;
    Ok(ReadMember {
        raw,
        access: Access::of(&metadata),
        modified: Some(Timestamp::modified(&metadata)),
        provenance: Provenance { fingerprint, hard_linked: metadata.nlink() > 1, ..Provenance::default() },
        metadata: Some(metadata),
        container: None,
        source_files: None,
    })
}
