//! Turns one listed entry into a row, and decides what a failure to read it means.

use std::borrow::Cow;
use std::path::Path;

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::files::Fingerprint;

use super::context::{RowRequest, ScanContext};
use super::reader::ReadFailure;
use super::{fetched_member, local_member};
use crate::resolve::Origin;
use crate::snapshot::{Dropped, Provenance, Retry, Row};

/// The row for an entry, or `None` if its file has gone. If the previous row is still right, it is given back with its
/// old name, which the caller must check.
pub fn make_row<'p>(context: &ScanContext, request: &RowRequest<'_, 'p>) -> Result<Option<Cow<'p, Row>>> {
    let made = match &request.entry.origin {
        Origin::File(_) => local_member::row(context, request, request.locator.path().unwrap_or(Path::new(""))),
        Origin::Other(source) => fetched_member::row(context, request, &**source),
    };
    made.map(Some).or_else(|failure| Ok(row_after_failure(context, request, failure)?.map(Cow::Owned)))
}

/// The row for an entry that could not be read, or `None` if its file has gone.
pub(super) fn row_after_failure(
    context: &ScanContext,
    request: &RowRequest,
    failure: ReadFailure,
) -> Result<Option<Row>> {
    let is_gone = |error: &Error| matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR));
    match (failure, request.previous.filter(|row| context.has_sound_document(row))) {
        (ReadFailure::Fatal(error), _) => Err(error),
        (ReadFailure::Member(error), _) if context.from_directory && is_gone(&error) => Ok(None),
        (ReadFailure::Member(error), _) => Ok(Some(dropped_row(request, &error))),
        (ReadFailure::KeptChanging, None) => {
            let error = Error::unavailable("it changed during every attempt to read it").transient();
            Ok(Some(dropped_row(request, &error)))
        }
        (ReadFailure::KeptChanging, Some(previous)) => {
            // Without a fingerprint the row fails the recheck, so the snapshot is reported as unsettled.
            let mut row = previous.clone();
            row.provenance.fingerprint = None;
            context.take_unchecked(row).map(Some)
        }
    }
}

fn dropped_row(RowRequest { entry, locator, .. }: &RowRequest, error: &Error) -> Row {
    log::debug!("{}: cannot be read: {}", entry.place(), error.message());
    let provenance = Provenance { fingerprint: locator.path().and_then(Fingerprint::at), ..Provenance::default() };
    let retry = if error.may_pass() { Retry::Soon } else { Retry::OnScan };
    let error = Diagnostic::error(error.message()).in_file(entry.place());
    Row { name: entry.name.clone(), outcome: Err(Dropped { error, retry, locator: locator.clone() }), provenance }
}
