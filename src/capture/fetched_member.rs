//! The row of a member that is not a local file, such as an entry of an archive or an object in S3.
//!
//! The previous row is reused if the source confirms its version, or gives the same bytes under a new version. Either
//! way, its dependencies must be unchanged.

use std::borrow::Cow;
use std::fs::{self, Metadata};

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::files::Timestamp;

use super::context::{RowRequest, ScanContext};
use super::dependencies::DependencyStatus;
use super::processing::{ReadMember, process_and_store};
use super::reader::{RawBytes, RawMember, ReadFailure};
use super::source_files::{MemberFiles, Renewed};
use crate::local::Access;
use crate::resolve::{Body, Source};
use crate::snapshot::{Dependencies, Digest, ProcessedInput, Provenance, Row};

/// A previous row that may be reused, since the files that it needs from its own source are unchanged.
struct Candidate<'p> {
    row: &'p Row,
    /// The status of its local dependencies, with its container among them.
    local: DependencyStatus,
    renewed: Renewed<Dependencies>,
}

pub fn row<'p>(
    context: &ScanContext,
    request: &RowRequest<'_, 'p>,
    source: &dyn Source,
) -> Result<Cow<'p, Row>, ReadFailure> {
    let candidate = request.previous.map_or(Ok(None), |previous| Candidate::of(context, previous, source))?;
    let unopened = candidate.as_ref().filter(|candidate| candidate.needs_only_its_version(context));
    let body = match (source.open(unopened.and_then(|it| it.row.provenance.version.as_deref()))?, unopened) {
        (Some(body), _) => body,
        (None, Some(candidate)) => return Ok(candidate.reuse_for_same_version(source.modified())),
        (None, None) => return Err(Error::unavailable("its source gave no bytes").into()),
    };
    let mut member = read(context, request, source, body)?;
    if let Some(candidate) = candidate
        && let Some(row) = candidate.reuse_for_same_bytes(context, &member).map_err(ReadFailure::Fatal)?
    {
        return Ok(row);
    }
    if member.provenance.processed.is_some() {
        member.source_files = source_files(context, source)?;
    }
    process_and_store(context, request, member).map(Cow::Owned).map_err(ReadFailure::Fatal)
}

impl<'p> Candidate<'p> {
    fn of(context: &ScanContext, row: &'p Row, source: &dyn Source) -> Result<Option<Self>, ReadFailure> {
        if !context.has_reusable_outcome(row) {
            return Ok(None);
        }
        let dependencies = &row.provenance.dependencies;
        let local = context.dependencies.check(dependencies).map_err(ReadFailure::Fatal)?;
        let renewed = if local.has_source_files {
            let Some(files) = source_files(context, source)? else { return Ok(None) };
            files.renew(dependencies, context.reader.batch).map_err(ReadFailure::Fatal)?
        } else {
            Some(Renewed { dependencies: dependencies.clone(), newest: None })
        };
        Ok(renewed.map(|renewed| Self { row, local, renewed }))
    }

    /// Whether the row can be reused if the source confirms its version.
    fn needs_only_its_version(&self, context: &ScanContext) -> bool {
        // In a shared mount, others may have gained access to a local dependency. The row has only its narrowed mode,
        // so the source must be opened for the mode to start from.
        context.trusts(self.row, self.local) && !(context.permissions.is_some() && self.local.has_local_files)
    }

    /// `modified` is the member's time, if the source gives one without being read.
    fn reuse_for_same_version(&self, modified: Option<Timestamp>) -> Cow<'p, Row> {
        let mut row = Cow::Borrowed(self.row);
        if row.provenance.dependencies != self.renewed.dependencies {
            row.to_mut().provenance.dependencies = self.renewed.dependencies.clone();
        }
        with_time(row, modified, self.local.newest.max(self.renewed.newest))
    }

    /// A new archive or a new upload need not mean new bytes, and then the member need not be processed again.
    fn reuse_for_same_bytes(self, context: &ScanContext, member: &ReadMember) -> Result<Option<Cow<'p, Row>>> {
        let (before, now, container) = (&self.row.provenance, &member.provenance, member.container.as_ref());
        if now.processed.is_none() || now.processed != before.processed {
            return Ok(None);
        }
        let loaded = before.dependencies.clone().without_container(container);
        let status = context.dependencies.check(&loaded)?;
        if !context.trusts(self.row, status) {
            return Ok(None);
        }
        let mut row = self.row.clone();
        row.outcome.iter_mut().for_each(|document| document.access = member.access);
        row.provenance.version.clone_from(&now.version);
        if let Some(permissions) = &context.permissions {
            // The renewed groups cannot be read before the batch is flushed. The old ones have the same local files.
            row.provenance.dependencies = loaded.with_container(container);
            permissions.narrow_confirmed(&mut row, None)?;
        }
        row.provenance.dependencies = self.renewed.dependencies.without_container(container).with_container(container);
        Ok(Some(with_time(Cow::Owned(row), member.modified, status.newest.max(self.renewed.newest))))
    }
}

/// Gives a reused row the time that its source gives now, if any. A member that processing transformed has the time of
/// the newest file that went into it.
fn with_time(mut row: Cow<Row>, own: Option<Timestamp>, newest_dependency: Option<Timestamp>) -> Cow<Row> {
    let Some((document, own)) = row.document().zip(own) else { return row };
    let input = row.provenance.processed.as_ref();
    let is_transformed = input.is_some_and(|input| input.digest != Digest::of(document.content.hash()));
    let modified = newest_dependency.filter(|_| is_transformed).map_or(own, |newest| newest.max(own));
    if modified != document.modified {
        row.to_mut().outcome.iter_mut().for_each(|document| document.modified = modified);
    }
    row
}

fn source_files<'a>(context: &'a ScanContext, source: &dyn Source) -> Result<Option<MemberFiles<'a>>> {
    MemberFiles::of(source, &context.source_files, context.reader.limits.parsed_size)
}

fn read(
    context: &ScanContext,
    request: &RowRequest,
    source: &dyn Source,
    mut body: Body,
) -> Result<ReadMember<'static>, ReadFailure> {
    if !context.copy {
        return Err(Error::unavailable("`copy=no` works only for local files").into());
    }
    let raw = context.reader.stream(&mut body.reader, request.entry, body.media_type.as_deref(), None)?;
    let container = body.container.as_ref().map(|container| fs::metadata(&container.path)).transpose()?;
    let warning = source.warning()?;
    Ok(ReadMember {
        access: access_of(&body, container.as_ref(), context.permissions.is_some()),
        modified: body.modified.or(container.as_ref().map(Timestamp::modified)),
        provenance: Provenance {
            version: body.version,
            processed: processed_input(context, &raw, warning.as_ref()),
            diagnostics: Vec::from_iter(warning),
            ..Provenance::default()
        },
        raw,
        metadata: None,
        container: body.container,
        source_files: None,
    })
}

/// A member has the owner and the read bits of its container. Without one, it is the mounting user's, and in a shared
/// mount others may read it only if they could have fetched it themselves.
pub(super) fn access_of(body: &Body, container: Option<&Metadata>, is_shared_mount: bool) -> Access {
    let own = || Access::ours(if body.public || !is_shared_mount { 0o444 } else { 0o400 });
    let access = container.map_or_else(own, Access::of);
    // An archive's execute bits say nothing of its entries.
    let access = Access { mode: access.mode & 0o444, ..access };
    if body.executable { access.searchable() } else { access }
}

/// `None` if the member is not to be processed.
fn processed_input(context: &ScanContext, raw: &RawMember, warning: Option<&Diagnostic>) -> Option<ProcessedInput> {
    let RawBytes::Memory(bytes) = &raw.bytes else { return None };
    context.reader.processor.handles(raw.media.kind).then(|| {
        // The row will hold the source's warning, so it can be reused only while the source gives the same one.
        let example = warning.map_or("", |warning| &warning.example);
        let hash = blake3::Hasher::new().update(bytes).update(example.as_bytes()).finalize();
        ProcessedInput { digest: Digest::of(&hash), media_type: raw.media.media_type.to_string() }
    })
}
