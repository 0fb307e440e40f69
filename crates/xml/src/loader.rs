//! Reads the DTDs, entities, includes and schemas that a member refers to, and records each file that it tries.

use std::path::{Component, Path, PathBuf};

use collectionfs_common::error::cause;
use collectionfs_common::files::{ExcludedPaths, FileDependency};
use collectionfs_common::limits::{Limits, exceeded, show_size};
use collectionfs_common::text::{shell_word, show_path};
use collectionfs_common::uri::{file_path, file_uri, is_windows_path, redact, show_url};
use url::Url;

use super::catalog::{Catalogs, LocalCopy};
use super::dependencies::{Dependencies, is_absent};
use super::dtd::DtdCache;
use super::findings::{Findings, NOT_FETCHED};
use super::reach::Reach;
use super::source_files::{STAND_IN, SourceFileAnswer};
use super::warning::Warning;

/// The base URI of a member that has no hierarchical one.
pub const NO_BASE: &str = "no-base:///";

/// Asks the worker's parent for the source file with a stand-in URL.
pub type SourceFileRequester = Box<dyn Fn(&str) -> std::io::Result<(SourceFileAnswer, Vec<u8>)>>;

/// The limits, permissions and caches that all loaders of one worker share.
pub struct LoaderSettings {
    pub limits: Limits,
    pub dtds: DtdCache,
    excluded_paths: ExcludedPaths,
    catalogs: Catalogs,
    /// The canonical paths of the directories that files may be loaded from.
    allowed: Vec<PathBuf>,
    ask: SourceFileRequester,
}

impl LoaderSettings {
    pub fn new(
        allowed: &[PathBuf],
        excluded_paths: ExcludedPaths,
        catalogs: Catalogs,
        limits: Limits,
        ask: SourceFileRequester,
    ) -> Self {
        let allowed = allowed.iter().map(|directory| excluded_paths.trace(directory).target).collect();
        Self { allowed, excluded_paths, catalogs, limits, ask, dtds: DtdCache::default() }
    }

    pub fn canonical(&self, path: &Path) -> PathBuf {
        self.excluded_paths.trace(path).target
    }
}

/// Why a file was not loaded, which decides whether the caller may go on without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadFailureKind {
    /// There is no such local file.
    Absent,
    /// The reference is not to a local file, and no catalog maps it to one.
    NotLocal,
    /// The file may exist, but cannot or must not be read.
    Denied,
    /// The file exceeds a limit, or cannot be read just now. No fallback may take its place.
    Fatal,
}

#[derive(Clone, Debug)]
pub struct LoadFailure {
    pub kind: LoadFailureKind,
    pub message: String,
}

pub struct Loaded {
    /// Where it was found, which the XML catalog may have decided.
    pub url: Url,
    pub bytes: Vec<u8>,
}

/// Loads files for one member or one schema, and collects the dependencies and findings of its result.
pub struct Loader<'a> {
    pub settings: &'a LoaderSettings,
    pub dependencies: Dependencies,
    pub findings: Findings,
    reach: Reach,
    /// The directories of the files that a catalog or `--map` led to. Any file below these may be loaded, because a DTD
    /// or a schema keeps its modules there.
    catalogued: Vec<PathBuf>,
}

impl<'a> Loader<'a> {
    pub fn new(settings: &'a LoaderSettings, reach: Reach) -> Self {
        Self {
            settings,
            dependencies: Dependencies::default(),
            findings: Findings::default(),
            reach,
            catalogued: Vec::new(),
        }
    }

    pub fn reach(&self) -> &Reach {
        &self.reach
    }

    /// This loader's reach as a cache key, which is equal for all members that may read the same files.
    pub fn shared_reach(&self) -> Reach {
        match self.own_directory() {
            Some(directory) if self.is_allowed(&directory) => Reach::Allowed,
            Some(directory) => Reach::Beside(directory.join("*")),
            None => self.reach.clone(),
        }
    }

    /// Loads the copy that the user mapped to a URL, or a local file that is within reach, or else what an XML catalog
    /// has for it.
    pub fn load(&mut self, reference: &str, public_id: Option<&str>) -> Result<Loaded, LoadFailure> {
        let url = Url::parse(reference).ok();
        if let Some(LocalCopy { path, directory }) =
            url.as_ref().and_then(|url| self.settings.catalogs.copies.find(url))
        {
            self.catalogued.push(directory);
            return self.read(&path);
        }
        let direct = match url.as_ref().filter(|url| url.host().is_none()).and_then(file_path) {
            Some(path) => self.read(&path),
            None if reference.starts_with(STAND_IN) => self.source_file(reference),
            None => Err(not_local(reference, url.as_ref())),
        };
        direct.or_else(|mut failure| {
            let (LoaderSettings { catalogs, excluded_paths, .. }, spelled) =
                (self.settings, url.as_ref().map_or(reference, Url::as_str));
            let answer = catalogs.resolve(spelled, public_id, excluded_paths, &mut self.dependencies);
            if self.dependencies.transient_error.is_some() {
                return Err(LoadFailure { kind: LoadFailureKind::Fatal, ..failure });
            }
            if let Some(broken) = answer.skipped.iter().find(|skipped| !skipped.is_absent) {
                self.findings.warn(Warning::SkippedCatalog, &broken.message);
            }
            failure.message.extend(answer.skipped.first().map(|skipped| format!(" ({})", skipped.message)));
            let path = answer.url.as_ref().and_then(file_path);
            // A rewriting entry keeps the end of the reference, which must not lead out of the entry's directory.
            let climbs = percent_encoding::percent_decode_str(reference).decode_utf8_lossy().contains("../");
            let path = path.filter(|_| !climbs).ok_or(failure)?;
            self.catalogued.extend(path.parent().map(Path::to_owned));
            self.read(&path)
        })
    }

    fn read(&mut self, path: &Path) -> Result<Loaded, LoadFailure> {
        let failure =
            |kind, why: &str| LoadFailure { kind, message: format!("cannot load {}: {why}", show_path(path)) };
        let route = self.settings.excluded_paths.trace(path);
        let target = route.allowed().map_err(|error| {
            self.dependencies.incomplete = true;
            failure(LoadFailureKind::Denied, &cause(&error))
        })?;
        if !self.is_catalogued(path) && !self.reaches(target) {
            // The refusal depends on any link on the way, which may later be pointed at a file within reach.
            if self.reaches(path) || route.steps.iter().any(|step| step.is_symlink() && self.reaches(step)) {
                self.dependencies.add(FileDependency::take(path));
            }
            return Err(failure(LoadFailureKind::Denied, &self.refusal(target)));
        }
        let limit = self.settings.limits.parsed_size;
        match (self.dependencies.read(path, target, limit), Url::parse(&file_uri(path))) {
            (Ok(Some(bytes)), Ok(url)) => Ok(Loaded { url, bytes }),
            (Ok(None), _) => {
                let why = exceeded(format_args!("it is larger than {}", show_size(limit)), "parsed-size");
                Err(failure(LoadFailureKind::Fatal, &why))
            }
            (Err(error), _) if self.dependencies.transient_error.is_some() => {
                Err(failure(LoadFailureKind::Fatal, &cause(&error)))
            }
            (Err(error), _) if is_absent(&error) => Err(failure(LoadFailureKind::Absent, &cause(&error))),
            (Err(error), _) => Err(failure(LoadFailureKind::Denied, &cause(&error))),
            (_, Err(error)) => Err(failure(LoadFailureKind::Denied, &error.to_string())),
        }
    }

    fn source_file(&mut self, reference: &str) -> Result<Loaded, LoadFailure> {
        let failure =
            |kind, why: &str| LoadFailure { kind, message: format!("cannot load {}: {why}", redact(reference)) };
        // In a `file:` URL a backslash is a slash, and a source must behave as its directory would.
        let asked = Url::parse(&reference.replace('\\', "/")).map_or_else(|_| reference.to_owned(), String::from);
        let (answer, bytes) =
            (self.settings.ask)(&asked).map_err(|error| failure(LoadFailureKind::Fatal, &cause(&error)))?;
        self.dependencies.source_files.insert(asked);
        Err(match answer {
            SourceFileAnswer::Found(url) => match Url::parse(&url) {
                Ok(url) => return Ok(Loaded { url, bytes }),
                Err(error) => failure(LoadFailureKind::Denied, &error.to_string()),
            },
            SourceFileAnswer::Absent => failure(LoadFailureKind::Absent, "the member's source has no such file"),
            SourceFileAnswer::Outside => failure(
                LoadFailureKind::NotLocal,
                "it lies outside the archive, git revision or S3 prefix that holds the member",
            ),
            SourceFileAnswer::Unreadable(why) => failure(LoadFailureKind::Denied, &why),
            SourceFileAnswer::Fatal(why) => failure(LoadFailureKind::Fatal, &why),
        })
    }

    fn own_directory(&self) -> Option<PathBuf> {
        let Reach::Beside(file) = &self.reach else { return None };
        Some(self.settings.canonical(file.parent()?))
    }

    fn is_allowed(&self, canonical: &Path) -> bool {
        self.settings.allowed.iter().any(|directory| canonical.starts_with(directory))
    }

    fn reaches(&self, canonical: &Path) -> bool {
        self.reach != Reach::Nothing
            && (self.is_allowed(canonical) || self.own_directory().is_some_and(|own| canonical.starts_with(own)))
    }

    fn is_catalogued(&self, path: &Path) -> bool {
        self.catalogued.iter().any(|directory| path.starts_with(directory))
            && !path.components().any(|part| part == Component::ParentDir)
    }

    fn refusal(&self, target: &Path) -> String {
        if self.reach == Reach::Nothing {
            return "a remote member may load local files only through `--map` or an XML catalog".to_owned();
        }
        if is_windows_path(target.to_string_lossy().trim_start_matches('/')) {
            return "it is a Windows path; refer to the file by a relative path, or give a copy with `--map`"
                .to_owned();
        }
        let directory = show_path(target.parent().unwrap_or(target));
        format!("it lies outside the collection; to permit it, pass `--allow {directory}`")
    }
}

fn not_local(reference: &str, url: Option<&Url>) -> LoadFailure {
    let message = match (reference.strip_prefix(NO_BASE), url) {
        (None, Some(url)) if url.scheme().starts_with("git+") || url.scheme() == "jar" => format!(
            "cannot load {}: name a file of the collection's own archive or git revision as `!/PATH`, and unpack any other",
            show_url(url)
        ),
        (None, Some(url)) => {
            let name = url.path().rsplit(['/', ':']).find(|name| !name.is_empty()).unwrap_or("copy").replace('=', "-");
            let flag = shell_word(&format!("{}={name}", show_url(url)));
            format!(
                "cannot load {}: {NOT_FETCHED}; download it, and pass `--map {flag}` or list it in an XML catalog",
                show_url(url)
            )
        }
        (Some(relative), _) => {
            format!("cannot load {}: the member is not a local file, so it has no directory", redact(relative))
        }
        (None, None) => format!("cannot load `{}`: it is not a valid URI", redact(reference)),
    };
    LoadFailure { kind: LoadFailureKind::NotLocal, message }
}
