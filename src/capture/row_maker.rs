//! Turns one listed entry into a row, reading it only if it has changed.

use std::borrow::Cow;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::files::{FileDependency, Fingerprint, Timestamp};
use collectionfs_xml::{Input, SourceFiles};

use super::admission::{Vintage, admit};
use super::dependencies::FingerprintCache;
use super::pedigree::{Pedigree, digest, newest};
use super::reader::{MemberReader, RawBytes, RawMember, ReadFailure};
use super::source_files::{MemberFiles, SourceFileCache};
use crate::local::{Access, PermissionMask};
use crate::resolve::{Entry, Origin, Source};
use crate::snapshot::{Document, Dropped, Locator, Media, OptionsHash, Provenance, Retry, Row};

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

/// Makes the rows of one scan. Its threads share it.
pub struct RowMaker<'a> {
    pub reader: MemberReader<'a>,
    /// The `copy` option. Unlike [`MemberReader::keeps_bytes`], a dry run does not clear it.
    pub copy: bool,
    pub options_hash: OptionsHash,
    /// The source is a directory, so a file that has gone since it was listed is no member, and no error.
    pub from_directory: bool,
    pub trust: Trust,
    /// Present if other users can enter the mount.
    pub permission_mask: Option<&'a PermissionMask>,
    pub dependencies: FingerprintCache<'a>,
    pub source_files: SourceFileCache,
    /// The time of new members whose source gives none.
    pub now: Timestamp,
}

/// What is known of a source besides its bytes.
struct SourceFacts<'a> {
    access: Access,
    /// `None` if the source has no time of its own.
    modified: Option<Timestamp>,
    /// Present for a local file.
    metadata: Option<Metadata>,
    provenance: Provenance,
    /// Present for a member that is to be processed, and whose source can find neighbours.
    source_files: Option<(Pedigree, MemberFiles<'a>)>,
}

impl RowMaker<'_> {
    /// The row for an entry, or `None` if its file has gone. `previous` must be a row of the same source. If it is
    /// still right it is given back, with its old name, which the caller must check.
    pub fn make<'p>(&self, entry: &Entry, locator: Locator, previous: Option<&'p Row>) -> Result<Option<Cow<'p, Row>>> {
        let reusable = previous.filter(|row| self.may_reuse(row, &row.provenance.inputs));
        let made = match (&entry.origin, locator.path()) {
            (Origin::Other(source), _) => self.row_of_other_source(entry, &locator, &**source, reusable, previous),
            (Origin::File(_), path) => {
                self.row_of_file(entry, &locator, path.unwrap_or(Path::new("")), reusable, previous)
            }
        };
        let is_gone = |error: &Error| matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR));
        let error = match (made, previous.filter(|row| self.has_sound_document(row))) {
            (Ok(row), _) => return Ok(Some(row)),
            (Err(ReadFailure::Fatal(error)), _) => return Err(error),
            (Err(ReadFailure::Member(error)), _) if self.from_directory && is_gone(&error) => return Ok(None),
            (Err(ReadFailure::Member(error)), _) => error,
            (Err(ReadFailure::Restless), None) => {
                Error::unavailable("it changed during every attempt to read it").passing()
            }
            (Err(ReadFailure::Restless), Some(last_whole)) => {
                // Without a fingerprint it fails the recheck, so the snapshot is reported as unsettled.
                let provenance = Provenance { fingerprint: None, ..last_whole.provenance.clone() };
                return Ok(Some(Cow::Owned(self.admit_earlier(Row { provenance, ..last_whole.clone() }))));
            }
        };
        log::debug!("{}: cannot be read: {}", entry.place(), error.message());
        let provenance = Provenance { fingerprint: locator.path().and_then(Fingerprint::at), ..Provenance::default() };
        let retry = if error.may_pass() { Retry::Soon } else { Retry::OnScan };
        let dropped = Dropped { error: Diagnostic::error(error.message()).in_file(entry.place()), retry, locator };
        Ok(Some(Cow::Owned(Row { name: entry.name.clone(), outcome: Err(dropped), provenance })))
    }

    /// Narrows the mode of a row from the pool or an earlier scan to what its files allow now.
    pub fn admit_earlier(&self, mut row: Row) -> Row {
        row.outcome
            .iter_mut()
            .for_each(|document| admit(self.permission_mask, document, &row.provenance, Vintage::Earlier));
        row
    }

    fn has_sound_document(&self, row: &Row) -> bool {
        row.document().is_some_and(|document| document.content.is_sound(self.reader.batch.store()))
    }

    /// Whether a row may be reused if its own source is unchanged. `inputs` are those of its dependencies that must still
    /// hold.
    fn may_reuse(&self, row: &Row, inputs: &[FileDependency]) -> bool {
        let would_fail_again = row.outcome.as_ref().is_err_and(|dropped| dropped.retry == Retry::OnChange);
        self.trust >= if row.provenance.has_weak_fingerprint() { Trust::All } else { Trust::Strong }
            && (would_fail_again || self.has_sound_document(row))
            && self.dependencies.all_hold(inputs)
    }

    /// The row of a local file: `reusable` if its fingerprint holds, or else a new one.
    fn row_of_file<'p>(
        &self,
        entry: &Entry,
        locator: &Locator,
        path: &Path,
        reusable: Option<&'p Row>,
        previous: Option<&Row>,
    ) -> Result<Cow<'p, Row>, ReadFailure> {
        if let Some(row) = reusable
            && let Ok(metadata) = fs::metadata(path)
            && row.provenance.fingerprint == Some(Fingerprint::of(path, &metadata))
        {
            // A directory above the file may have been closed or opened, which the file's fingerprint does not show.
            let Some(known) = row.document().filter(|_| self.permission_mask.is_some()) else {
                return Ok(Cow::Borrowed(row));
            };
            let mut document = Document { access: Access::of(&metadata), ..known.clone() };
            admit(self.permission_mask, &mut document, &row.provenance, Vintage::Current(Some(&metadata)));
            return Ok(Cow::Owned(Row { outcome: Ok(document), ..row.clone() }));
        }
        let steady = self.reader.file(path, entry)?;
        let facts = SourceFacts {
            access: Access::of(&steady.metadata),
            modified: Some(Timestamp::modified(&steady.metadata)),
            provenance: Provenance {
                fingerprint: steady.fingerprint,
                hard_linked: steady.metadata.nlink() > 1,
                ..Provenance::default()
            },
            metadata: Some(steady.metadata),
            source_files: None,
        };
        self.process_and_store(entry, locator, steady.raw, facts, previous).map(Cow::Owned).map_err(ReadFailure::Fatal)
    }

    /// The row of a member that is no local file: `reusable` if the source confirms its version, or else a new one.
    fn row_of_other_source<'p>(
        &self,
        entry: &Entry,
        locator: &Locator,
        source: &dyn Source,
        reusable: Option<&'p Row>,
        previous: Option<&Row>,
    ) -> Result<Cow<'p, Row>, ReadFailure> {
        // In a shared mount, the modes of the row's inputs may have changed. A mode can only be narrowed, so the source
        // must be opened again for the one to start from.
        let reusable = reusable.filter(|row| self.permission_mask.is_none() || row.provenance.inputs.is_empty());
        let earlier =
            previous.and_then(|row| row.provenance.version.as_deref()).map(Pedigree::decode).unwrap_or_default();
        let source_files = || MemberFiles::of(source, &self.source_files, self.reader.limits.parsed_size);
        // The neighbours' current fingerprints, or `None` if any has changed since the previous row was made.
        let unchanged = match earlier.source_files.is_empty() || self.trust == Trust::Nothing {
            true => Some(Vec::new()),
            false => source_files()?
                .map_or(Ok(None), |it| it.unchanged(&earlier.source_files))
                .map_err(ReadFailure::Fatal)?,
        };
        let reusable = reusable.filter(|_| unchanged.is_some());
        let mut body = match (source.open(reusable.and(earlier.version.as_deref()))?, reusable) {
            (Some(body), _) => body,
            (None, Some(row)) => {
                let pedigree = Pedigree { source_files: unchanged.unwrap_or_default(), ..earlier };
                return Ok(pedigree.apply_to(Cow::Borrowed(row), source.modified(), &row.provenance.inputs));
            }
            (None, None) => return Err(Error::unavailable("its source gave no bytes").into()),
        };
        if !self.copy {
            return Err(Error::unavailable("`copy=no` works only for local files").into());
        }
        let raw = self.reader.stream(&mut body.reader, entry, body.media_type.as_deref(), None)?;
        let container = body.container.as_ref().map(|container| fs::metadata(&container.path)).transpose()?;
        let own_access = || Access::ours(if body.public || self.permission_mask.is_none() { 0o444 } else { 0o400 });
        let access = container.as_ref().map_or_else(own_access, Access::of);
        // An archive's execute bits say nothing of its entries.
        let access = Access { mode: access.mode & 0o444, ..access };
        let access = if body.executable { access.searchable() } else { access };
        let modified = body.modified.or(container.as_ref().map(Timestamp::modified));
        let warnings = Vec::from_iter(source.warning()?);
        let processed = match &raw.bytes {
            RawBytes::Memory(bytes) if self.reader.processor.handles(raw.media.kind) => {
                // An earlier result holds its source's warning, so it stands only while that does.
                let warned = warnings.first().map_or("", |warning| &warning.example);
                let hash = blake3::Hasher::new().update(bytes).update(warned.as_bytes()).finalize();
                Some((digest(&hash), raw.media.media_type.to_string()))
            }
            _ => None,
        };
        let pedigree = Pedigree { version: body.version, processed, source_files: Vec::new() };
        let mut inputs: Vec<FileDependency> = body.container.into_iter().collect();
        // A new archive or a new upload need not mean new bytes, and then the earlier result stands.
        if let Some((row, source_files)) = previous.zip(unchanged)
            && pedigree.processed.is_some()
            && pedigree.processed == earlier.processed
            && let Some(loaded) = row.provenance.inputs.get(inputs.len()..).filter(|loaded| self.may_reuse(row, loaded))
        {
            inputs.extend_from_slice(loaded);
            let mut row = Row { provenance: Provenance { inputs, ..row.provenance.clone() }, ..row.clone() };
            if let Ok(document) = &mut row.outcome {
                document.access = access;
                admit(self.permission_mask, document, &row.provenance, Vintage::Current(None));
            }
            return Ok(Pedigree { source_files, ..pedigree }.apply_to(Cow::Owned(row), modified, loaded));
        }
        let provenance =
            Provenance { inputs, diagnostics: warnings, version: pedigree.encode(), ..Provenance::default() };
        let source_files = if pedigree.processed.is_some() { Some(pedigree).zip(source_files()?) } else { None };
        let facts = SourceFacts { access, modified, metadata: None, provenance, source_files };
        self.process_and_store(entry, locator, raw, facts, previous).map(Cow::Owned).map_err(ReadFailure::Fatal)
    }

    /// Processes and stores what was read. A member that processing refuses gives a dropped row.
    fn process_and_store(
        &self,
        entry: &Entry,
        locator: &Locator,
        raw: RawMember,
        facts: SourceFacts<'_>,
        previous: Option<&Row>,
    ) -> Result<Row> {
        let (
            RawMember { mut media, mut bytes },
            SourceFacts { access, mut modified, metadata, mut provenance, source_files },
        ) = (raw, facts);
        let (name, locator) = (entry.name.clone(), locator.clone());
        if let RawBytes::Memory(source) = &bytes
            && self.reader.processor.handles(media.kind)
        {
            let (uri, place) = (locator.uri(), entry.place());
            let input = Input {
                uri: uri.as_deref(),
                place: &place,
                name: &entry.name,
                kind: media.kind,
                media_type: &media.media_type,
                bytes: source,
                source_files: source_files.as_ref().map(|(_, source_files)| source_files as &dyn SourceFiles),
            };
            let outcome = self.reader.processor.process(&input)?;
            let mut fingerprints = Vec::new();
            if let Some((pedigree, source_files)) = source_files {
                fingerprints = outcome
                    .source_files
                    .iter()
                    .map(|path| source_files.fingerprint(path, None))
                    .collect::<Result<_>>()?;
                provenance.version = Pedigree { source_files: fingerprints.clone(), ..pedigree }.encode();
            }
            if matches!(outcome.result, Ok(Some(_))) {
                modified = newest(modified, &outcome.inputs, &fingerprints);
            }
            provenance.inputs.extend(outcome.inputs);
            provenance.diagnostics.extend(outcome.diagnostics);
            match outcome.result {
                Ok(None) => {}
                Ok(Some(transformed)) => {
                    media = Media { kind: transformed.kind, media_type: transformed.media_type };
                    bytes = RawBytes::Memory(transformed.bytes);
                }
                Err(problem) => {
                    let retry = if outcome.repeatable { Retry::OnChange } else { Retry::Soon };
                    return Ok(Row { name, outcome: Err(Dropped { error: problem, retry, locator }), provenance });
                }
            }
        }
        let content = self.reader.keep(bytes)?;
        let unchanged = previous.and_then(Row::document).filter(|previous| previous.content.hash() == content.hash());
        let modified = modified.or(unchanged.map(|previous| previous.modified)).unwrap_or(self.now);
        let mut document = Document { content, media, modified, access, locator, options_hash: self.options_hash };
        admit(self.permission_mask, &mut document, &provenance, Vintage::Current(metadata.as_ref()));
        Ok(Row { name, outcome: Ok(document), provenance })
    }
}
