//! From a member that has been read to its row: processing it, and storing its bytes and its dependencies.

use std::fs::Metadata;

use collectionfs_common::error::Result;
use collectionfs_common::files::{FileDependency, Timestamp};
use collectionfs_xml::{Input, SNIFFED_BYTES, SourceFiles};

use super::context::{RowRequest, ScanContext};
use super::reader::{RawBytes, RawMember};
use super::source_files::{MemberFiles, newest_source_file};
use crate::local::Access;
use crate::snapshot::{Dependencies, Dependency, Document, Dropped, Media, Provenance, Retry, Row};

/// A member's bytes, and what its source says of it.
pub struct ReadMember<'a> {
    pub raw: RawMember,
    pub access: Access,
    /// `None` if the source has no time of its own.
    pub modified: Option<Timestamp>,
    /// Its dependencies are still empty.
    pub provenance: Provenance,
    /// Present for a local file.
    pub metadata: Option<Metadata>,
    /// The local file that holds the member, such as its archive.
    pub container: Option<FileDependency>,
    /// Present if the member is to be processed, and can refer to other files of its source.
    pub source_files: Option<MemberFiles<'a>>,
}

/// What processing found, besides the changes that it made to the member.
#[derive(Default)]
struct Processed {
    dependencies: Vec<Dependency>,
    /// Present if processing refused the member.
    dropped: Option<Dropped>,
}

/// Makes a new row. A member that processing refuses gives a dropped row.
pub fn process_and_store(context: &ScanContext, request: &RowRequest, mut member: ReadMember) -> Result<Row> {
    let Processed { dependencies, dropped } = process(context, request, &mut member)?;
    let mut provenance = std::mem::take(&mut member.provenance);
    provenance.dependencies =
        Dependencies::store(&dependencies, context.reader.batch)?.with_container(member.container.as_ref());
    let outcome = match dropped {
        Some(dropped) => Err(dropped),
        None => Ok(store_document(context, request, member, &dependencies)?),
    };
    Ok(Row { name: request.entry.name.clone(), outcome, provenance })
}

/// Runs the steps that the collection's options ask for, if any. The member gets their diagnostics, and its new bytes
/// and time if they transform it.
fn process(context: &ScanContext, request: &RowRequest, member: &mut ReadMember) -> Result<Processed> {
    let (RawMember { media, bytes }, processor, entry) = (&member.raw, context.reader.processor, request.entry);
    let bytes = if let RawBytes::Memory(bytes) = bytes { Some(&bytes[..]) } else { None };
    let (taken_for, head) = ((media.kind, &*media.media_type), bytes.unwrap_or_default());
    let head = &head[..head.len().min(SNIFFED_BYTES)];
    let warning = processor.warning_if_not_validated(taken_for, &entry.name, head, || entry.place());
    member.provenance.diagnostics.extend(warning);
    let Some(bytes) = bytes.filter(|_| processor.handles(media.kind)) else { return Ok(Processed::default()) };
    let outcome = processor.process(&Input {
        uri: request.locator.uri().as_deref(),
        place: &entry.place(),
        name: &entry.name,
        kind: media.kind,
        media_type: &media.media_type,
        bytes,
        source_files: member.source_files.as_ref().map(|files| files as &dyn SourceFiles),
    })?;
    member.provenance.diagnostics.extend(outcome.diagnostics);
    let mut dependencies: Vec<_> = outcome.inputs.into_iter().map(Dependency::Local).collect();
    if let Some(files) = &member.source_files {
        for path in &outcome.source_files {
            dependencies.push(Dependency::InSource(files.dependency(path, None)?));
        }
    }
    let dropped = match outcome.result {
        Ok(None) => None,
        Ok(Some(transformed)) => {
            let media = Media { kind: transformed.kind, media_type: transformed.media_type };
            member.raw = RawMember { media, bytes: RawBytes::Memory(transformed.bytes) };
            // A transformed member has the time of the newest file that went into it.
            let newest = context.dependencies.check_list(&dependencies).newest.max(newest_source_file(&dependencies));
            member.modified = member.modified.max(newest);
            None
        }
        Err(error) => {
            let retry = if outcome.repeatable { Retry::OnChange } else { Retry::Soon };
            Some(Dropped { error, retry, locator: request.locator.clone() })
        }
    };
    Ok(Processed { dependencies, dropped })
}

/// Stores the member's bytes, and settles its time and its mode.
fn store_document(
    context: &ScanContext,
    request: &RowRequest,
    member: ReadMember,
    dependencies: &[Dependency],
) -> Result<Document> {
    let ReadMember { raw: RawMember { media, bytes }, access, modified, metadata, container, .. } = member;
    let content = context.reader.keep(bytes)?;
    // A member whose source gives no time keeps the time at which these bytes were first seen.
    let same = request.previous.and_then(Row::document).filter(|previous| previous.content.hash() == content.hash());
    let modified = modified.or(same.map(|previous| previous.modified)).unwrap_or(context.now);
    let (locator, options_hash) = (request.locator.clone(), context.options_hash);
    let mut document = Document { content, media, modified, access, locator, options_hash };
    if let Some(permissions) = &context.permissions {
        let files = container.iter().chain(dependencies.iter().filter_map(Dependency::as_local));
        permissions.narrow_new(&mut document, metadata.as_ref(), files);
    }
    Ok(document)
}
