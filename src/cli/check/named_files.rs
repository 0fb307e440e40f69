//! The files that `--only` names.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Diagnostic, Error, IoContext, Result, cause};
use collectionfs_common::files::{ExcludedPaths, FileDependency, Tracer};
use collectionfs_common::text::show_path;
use collectionfs_store::{Object, Store};
use parking_lot::Mutex;

use crate::snapshot::{Dependencies, Dependency, Row};

/// Files and directories, which need not exist. Paths are compared by where they lead, however they are spelled.
pub struct NamedFiles {
    /// Absolute, with every link resolved but one at the end.
    pub paths: BTreeSet<PathBuf>,
    /// One of them is the configuration, an XML catalog or a target of `--map`, which may change any member's schema.
    pub has_configuration: bool,
    /// Present if the names seem to be relative to another directory.
    pub warning: Option<Diagnostic>,
    /// `paths`, and where those that are links lead.
    with_targets: BTreeSet<PathBuf>,
    tracer: Tracer,
    /// The answers for dependencies, which many members share.
    known_paths: Mutex<HashMap<PathBuf, bool>>,
    known_groups: Mutex<HashMap<Object, bool>>,
}

impl NamedFiles {
    /// The name `-` stands for the names on standard input. `configuration` is the files that bear on every member.
    pub fn new(arguments: &[PathBuf], configuration: &[PathBuf], excluded_paths: &ExcludedPaths) -> Result<Self> {
        let (dashes, mut names): (Vec<_>, Vec<_>) = arguments.iter().cloned().partition(|name| name.as_os_str() == "-");
        if !dashes.is_empty() {
            let mut list = Vec::new();
            let read = io::stdin().read_to_end(&mut list);
            read.map_err(|error| Error::other(format!("cannot read the names for `--only`: {}", cause(&error))))?;
            names.extend(split(&list).map(|name| PathBuf::from(OsString::from_vec(name))));
        }
        let (tracer, mut paths, mut with_targets) = (Tracer::new(excluded_paths), BTreeSet::new(), BTreeSet::new());
        names.retain(|name| !name.as_os_str().is_empty());
        for name in &names {
            let absolute = std::path::absolute(name).cannot("find", name)?;
            let (above, rest) = tracer.trace(&absolute);
            let path = absolute.file_name().map_or_else(|| rest.target.clone(), |last| above.target.join(last));
            with_targets.extend([path.clone(), rest.target]);
            paths.insert(path);
        }
        let (warning, (known_paths, known_groups)) = (warning_if_from_above(&names), Default::default());
        let files = Self { paths, has_configuration: false, warning, with_targets, tracer, known_paths, known_groups };
        Ok(Self { has_configuration: configuration.iter().any(|path| files.covers(path)), ..files })
    }

    /// Whether `path` is a named file, lies in a named directory, or is a link that leads to either.
    pub fn covers(&self, path: &Path) -> bool {
        let (_, rest) = self.tracer.trace(path);
        let mut on_the_way = rest.steps.first().into_iter().chain([&rest.target]);
        on_the_way.any(|step| step.ancestors().any(|above| self.with_targets.contains(above)))
    }

    /// Whether the member's own file is covered, or any that it depends on.
    pub fn affects(&self, row: &Row, store: &Store) -> bool {
        let Dependencies { in_row, groups } = &row.provenance.dependencies;
        row.locator().path().is_some_and(|path| self.covers(path))
            || self.covers_any(in_row.iter().filter_map(Dependency::as_local))
            || groups.iter().any(|group| self.covers_any_in(group, store))
    }

    pub fn covers_any<'a>(&self, dependencies: impl IntoIterator<Item = &'a FileDependency>) -> bool {
        let mut known = self.known_paths.lock();
        dependencies.into_iter().any(|FileDependency { path, .. }| match known.get(path) {
            Some(&answer) => answer,
            None => *known.entry(path.clone()).or_insert(self.covers(path)),
        })
    }

    /// A group that cannot be read might have had a named file, so it counts as if it had.
    fn covers_any_in(&self, group: &Object, store: &Store) -> bool {
        *self.known_groups.lock().entry(*group).or_insert_with(|| {
            let loaded = Dependencies::load_group(group, store).ok().flatten();
            loaded.is_none_or(|all| self.covers_any(all.iter().filter_map(Dependency::as_local)))
        })
    }

    /// Whether `path` is covered, or is a directory with a named file in it.
    pub fn overlaps(&self, path: &Path) -> bool {
        let target = self.resolved(path);
        self.covers(path) || self.with_targets.iter().any(|named| named.starts_with(&target))
    }

    pub fn resolved(&self, path: &Path) -> PathBuf {
        self.tracer.trace(path).1.target
    }
}

/// git prints names from the top of the repository, so in a subdirectory they select nothing. A missing file may also
/// just have been deleted. So the warning needs a missing name that is found from a directory above, and either no
/// name exists here, or that one leads back into the working directory.
fn warning_if_from_above(names: &[PathBuf]) -> Option<Diagnostic> {
    let (here, exists) = (std::env::current_dir().ok()?, |path: &Path| path.symlink_metadata().is_ok());
    let missing: Vec<_> = names.iter().filter(|name| !exists(name)).collect();
    let below_top = here.ancestors().take_while(|directory| !exists(&directory.join(".git")));
    let (above, name) = below_top.filter_map(Path::parent).find_map(|above| {
        let is_meant = |path: &Path| (missing.len() == names.len() || path.starts_with(&here)) && exists(path);
        missing.iter().find(|name| is_meant(&above.join(name))).map(|name| (above, name))
    })?;
    Some(Diagnostic::warning(format_args!(
        "`--only` names {}, which is not in the working directory but is in {}; give names from the working \
         directory, as `git diff --relative` does",
        show_path(name),
        show_path(above)
    )))
}

/// The names in a list as git or find prints it: each ends with a NUL, or else is a line.
fn split(list: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let has_nuls = list.contains(&0);
    list.split(move |&byte| byte == if has_nuls { 0 } else { b'\n' }).map(move |name| match name {
        _ if has_nuls => name.to_vec(),
        [line @ .., b'\r'] | line => unquoted(line).unwrap_or_else(|| line.to_vec()),
    })
}

/// Undoes the quoting that git gives a name that is not plain ASCII, as in `"caf\303\251.xml"`.
fn unquoted(line: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = line.strip_prefix(b"\"")?.strip_suffix(b"\"")?.iter().copied();
    let mut name = Vec::new();
    while let Some(byte) = bytes.next() {
        name.push(match if byte == b'\\' { Some(bytes.next()?) } else { None } {
            None => byte,
            Some(first @ b'0'..=b'3') => {
                u8::from_str_radix(str::from_utf8(&[first, bytes.next()?, bytes.next()?]).ok()?, 8).ok()?
            }
            Some(letter) => b"\x07\x08\t\n\x0b\x0c\r\"\\"[br#"abtnvfr"\"#.iter().position(|&known| known == letter)?],
        });
    }
    Some(name)
}
