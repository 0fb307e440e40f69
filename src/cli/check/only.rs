//! `--only`: finds and checks the members that are, or were made from, the named files.
//!
//! Only a member's processing tells which other files it reads. So unless a stored scan has that answer, or the named
//! files are of a kind that no other member reads, every member is parsed to find out. Even then, filters run only
//! on the members that are found.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use collectionfs_common::error::{Diagnostic, Result};
use collectionfs_common::files::{FileDependency, open_regular};
use collectionfs_common::uri::file_path;
use collectionfs_store::Store;
use collectionfs_xml::Processing;

use super::named_files::NamedFiles;
use super::report::Checked;
use crate::capture::{Capture, Draft, Scope};
use crate::resolve::{self, Entry, Name, Resolved};
use crate::snapshot::{LocalDependencies, Locator, Row};
use crate::uri::{CollectionUri, is_git};

/// The extensions of the files that members refer to, though they may be members too.
const SCHEMA_EXTENSIONS: [&str; 7] = ["dtd", "ent", "mod", "rnc", "rng", "sch", "xsd"];

/// Picks the members out of a scan of the whole collection.
pub fn select(draft: &Draft, uri: &CollectionUri, files: &NamedFiles) -> Result<Checked> {
    let mut checked = Checked::new(
        draft.layout,
        draft.stable,
        draft.warnings.iter().cloned().chain(warnings_about_names(uri, files)),
    );
    let wants_all = affect_all(files, &uri.options.processing, &draft.dependencies);
    draft.select(
        &Scope::Everything,
        |_| true,
        |row| {
            if wants_all || files.affects(&row, draft.rows.store()) {
                checked.add(row);
            }
        },
    )?;
    let skipped = draft.skipped.iter().filter(|(name, _)| wants_all || is_named(name, uri, files));
    checked.skipped = skipped.map(|(_, error)| error.clone()).collect();
    Ok(checked)
}

/// Checks the members with no earlier scan to go by.
pub fn check(capture: &Capture, files: &NamedFiles) -> Result<Checked> {
    let (uri, processing) = (capture.uri, &capture.uri.options.processing);
    let (listed, rows) = match check_named_members(capture, files)? {
        Some((listed, rows)) if !rules_load_documents(processing, &rows, capture.batch.store())? => (listed, rows),
        named => search(capture, files, named.map(|(_, rows)| rows).unwrap_or_default())?,
    };
    let warnings = listed
        .warnings
        .iter()
        .cloned()
        .chain(uri.options.warning_if_ineffective())
        .chain(warnings_about_names(uri, files));
    let mut checked = Checked::new(listed.layout(&uri.options), listed.is_stable(&uri.options), warnings);
    rows.into_iter().for_each(|row| checked.add(row));
    let wants_all = affect_all(files, processing, &listed.dependencies);
    let skipped = listed.skipped.into_iter().filter(|(name, _)| wants_all || is_named(name, uri, files));
    checked.skipped = skipped.map(|(_, error)| error).collect();
    Ok(checked)
}

/// Checks the named files without listing the directory that they are in. `None` unless each is a member of it that no
/// other member includes or has as its schema.
fn check_named_members(capture: &Capture, files: &NamedFiles) -> Result<Option<(Resolved, Vec<Row>)>> {
    let (options, processing) = (&capture.uri.options, &capture.uri.options.processing);
    let Some(top) = file_path(&capture.uri.source).filter(|top| top.is_dir()).map(|top| files.resolved(&top)) else {
        return Ok(None);
    };
    let mut names = Vec::<Name>::new();
    for path in &files.paths {
        let name = path.strip_prefix(&top).map_or(&[][..], |name| name.as_os_str().as_bytes());
        if name.is_empty()
            || (name.contains(&b'/') && !options.recurse)
            || !path.symlink_metadata().is_ok_and(|it| it.is_file())
        {
            return Ok(None);
        }
        names.push(name.into());
    }
    // A listing of some paths tries `exclude` on their last parts alone.
    let mut parts = names.iter().flat_map(|name| name.split(|&byte| byte == b'/'));
    if parts.try_fold(false, |found, part| options.excludes(part).map(|is_excluded| found || is_excluded))? {
        return Ok(None);
    }
    let listed = resolve::resolve(capture.uri, capture.environment, capture.session, Some(&names))?;
    if listed.entries.len() != names.len() || affect_all(files, processing, &[]) || members_may_read(files, processing)
    {
        return Ok(None);
    }
    let rows = capture.rows_of(&entries(&listed)?, listed.home.as_deref())?;
    Ok(Some((listed, rows)))
}

/// Lists the whole source, and checks the members that need it, but for those that are `done`.
fn search(capture: &Capture, files: &NamedFiles, done: Vec<Row>) -> Result<(Resolved, Vec<Row>)> {
    let listed = resolve::resolve(capture.uri, capture.environment, capture.session, None)?;
    let (processing, home, mut entries) = (&capture.uri.options.processing, listed.home.as_deref(), entries(&listed)?);
    let locator = |entry: &Entry| Locator::of(&entry.origin);
    let is_in_archive = |entry: &Entry| matches!(locator(entry), Locator::Uri(uri) if uri.starts_with("jar:file:"));
    if files.paths.is_empty() {
        entries.clear();
    } else if affect_all(files, processing, &listed.dependencies) {
        // Every entry stays.
    } else if processing.parses() || entries.iter().any(is_in_archive) {
        let mut unfiltered = capture.uri.clone();
        unfiltered.options.processing.filters.clear();
        let mut rows = Capture { uri: &unfiltered, ..*capture }.rows_of(&entries, home)?;
        rows.retain(|row| files.affects(row, capture.batch.store()));
        if processing.filters.is_empty() {
            return Ok((listed, rows));
        }
        let wanted: HashSet<_> = rows.iter().map(Row::source_key).collect();
        entries.retain(|entry| wanted.contains(&*locator(entry).key_or(&entry.name)));
    } else {
        entries.retain(|entry| locator(entry).path().is_some_and(|path| files.covers(path)));
    }
    let done: HashMap<_, _> = done.into_iter().map(|row| (row.name.clone(), row)).collect();
    let to_do: Vec<_> = entries.iter().filter(|entry| !done.contains_key(&entry.name)).cloned().collect();
    let mut made = capture.rows_of(&to_do, home)?.into_iter();
    let rows = entries.iter().filter_map(|entry| done.get(&entry.name).cloned().or_else(|| made.next())).collect();
    Ok((listed, rows))
}

/// Warns if the names cannot select the members that they mean. A commit hook would then pass whatever those hold.
fn warnings_about_names(uri: &CollectionUri, files: &NamedFiles) -> impl Iterator<Item = Diagnostic> {
    let message = "the members of a git revision are not the working tree's files, so `--only` cannot name them; check \
                   the directory instead, or leave `--only` out";
    is_git(&uri.source).then(|| Diagnostic::warning(message)).into_iter().chain(files.warning.clone())
}

fn entries(listed: &Resolved) -> Result<Vec<Entry>> {
    (0..listed.entries.len()).map(|position| listed.entries.get(position)).collect()
}

/// Whether the entry of a directory source with this name is one of the files.
fn is_named(name: &[u8], uri: &CollectionUri, files: &NamedFiles) -> bool {
    file_path(&uri.source).is_some_and(|top| files.covers(&top.join(OsStr::from_bytes(name))))
}

/// Whether one of the files is part of the configuration, a filter's input, or the catalog or archive that lists the members.
fn affect_all(files: &NamedFiles, processing: &Processing, list_dependencies: &[FileDependency]) -> bool {
    let mut filter_inputs = processing.filters.iter().flat_map(|filter| &filter.inputs);
    files.has_configuration || files.covers_any(list_dependencies) || filter_inputs.any(|input| files.overlaps(input))
}

/// Whether other members may include the named ones, or have them as their schema.
fn members_may_read(files: &NamedFiles, processing: &Processing) -> bool {
    let is_schema = |path: &Path| path.extension().is_some_and(|found| SCHEMA_EXTENSIONS.iter().any(|it| found == *it));
    processing.xinclude || processing.parses() && files.paths.iter().any(|path| is_schema(path))
}

/// Whether a Schematron rule may load one member while it checks another. This errs on the safe side: it looks for the
/// names of XPath's functions in every file that `rows` were made from.
fn rules_load_documents(processing: &Processing, rows: &[Row], store: &Store) -> Result<bool> {
    if !processing.runs_schematron() {
        return Ok(false);
    }
    let calls_doc = |path: &Path| {
        let mut text = Vec::new();
        let read = open_regular(path).and_then(|(mut file, _)| file.read_to_end(&mut text));
        let is_call = |at: usize| {
            let rest = &text[at..];
            let mut after_names =
                ["doc", "document", "doc-available"].into_iter().filter_map(|it| rest.strip_prefix(it.as_bytes()));
            after_names.any(|rest| rest.trim_ascii_start().starts_with(b"("))
        };
        // A file with a NUL is in UTF-16, in which the names would not be found.
        read.is_ok() && (text.contains(&0) || memchr::memmem::find_iter(&text, "doc").any(is_call))
    };
    let mut dependencies = LocalDependencies::default();
    rows.iter().for_each(|row| dependencies.add(&row.provenance.dependencies));
    let (loaded, is_complete) = dependencies.load(store)?;
    // With `xml-model`, other members may name other rules than these did.
    Ok(processing.xml_model || !is_complete || loaded.iter().any(|file| calls_doc(&file.path)))
}
