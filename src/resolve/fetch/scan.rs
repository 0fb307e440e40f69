//! One scan of a source: turns the URIs that it lists into members, and holds what they share.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::{ExcludedPaths, Tracer};
use collectionfs_common::limits::Limits;
use collectionfs_common::uri;
use collectionfs_transport::http::{HttpClient, Referral};
use parking_lot::Mutex;
use url::Url;

use super::archive::ArchiveIndex;
use super::container::Container;
use super::lister::Lister;
use super::memory::SourceMemory;
use super::once::{OnceResult, once};
use crate::resolve::member::entry::{Entry, LocalFile, Origin};
use crate::resolve::member::href;
use crate::resolve::member::path::Name;
use crate::uri::NameEncoding;

/// How the members with one URI scheme are named and reached.
pub struct MemberScheme {
    /// The member's name, given the catalog that lists it, if one does.
    pub name: fn(&Url, Option<&Url>) -> Name,
    pub origin: fn(&Arc<Scan>, &Url, &Name, &Lister) -> Result<Origin>,
    /// Such a member can change with no local file changing, so a live collection must poll it.
    pub silent: bool,
}

/// Looks a member's scheme up in the table of schemes.
pub type MemberSchemes = fn(&str) -> Result<&'static MemberScheme>;

/// What the members of one scan share, so that each download and each archive's index is made only once.
pub struct Scan {
    pub client: HttpClient,
    pub limits: Limits,
    pub excluded_paths: ExcludedPaths,
    /// What sources keep between scans. Each scan inherits it from the one before.
    pub memory: Arc<SourceMemory>,
    schemes: MemberSchemes,
    name_encoding: Option<NameEncoding>,
    tracer: Tracer,
    /// The directories of local members, so that members share one allocation for each.
    directories: Mutex<HashSet<Arc<PathBuf>>>,
    /// The containers that this scan has downloaded.
    downloads: Mutex<HashMap<Url, OnceResult<Container>>>,
    /// The downloads of the previous scan. Each is taken out when this scan asks the server whether it changed.
    earlier: Mutex<HashMap<Url, Container>>,
    /// The indexes that this scan has read, by the version of their archive.
    indexes: Mutex<HashMap<blake3::Hash, OnceResult<Arc<ArchiveIndex>>>>,
}

impl Scan {
    pub fn new(
        client: HttpClient,
        limits: &Limits,
        excluded_paths: &ExcludedPaths,
        schemes: MemberSchemes,
        name_encoding: Option<NameEncoding>,
        before: Option<&Self>,
    ) -> Arc<Self> {
        let downloads = before.map(|before| before.downloads.lock().clone()).unwrap_or_default();
        let earlier = downloads.into_iter().filter_map(|(url, download)| Some((url, download.get()?.clone().ok()?)));
        Arc::new(Self {
            client,
            memory: before.map(|before| before.memory.clone()).unwrap_or_default(),
            schemes,
            limits: limits.clone(),
            name_encoding,
            excluded_paths: excluded_paths.clone(),
            tracer: Tracer::new(excluded_paths),
            directories: Mutex::default(),
            downloads: Mutex::default(),
            earlier: Mutex::new(earlier.collect()),
            indexes: Mutex::default(),
        })
    }

    /// The member at `url`. A member that cannot be reached still gets an entry, which fails when it is opened.
    pub fn entry(self: &Arc<Self>, url: &Url, lister: &Lister) -> Entry {
        let catalog = match lister {
            Lister::Catalog { url, .. } => Some(url),
            Lister::User { .. } => None,
        };
        let name = self.name_of(url, catalog);
        let origin = (self.schemes)(url.scheme()).and_then(|scheme| (scheme.origin)(self, url, &name, lister));
        let origin = origin.unwrap_or_else(|error| Origin::failed(Some(href::shown(url)), error));
        Entry { name, origin, is_compressed: false }
    }

    /// What the member at `url` is called, unless its lister renames it.
    pub fn name_of(&self, url: &Url, catalog: Option<&Url>) -> Name {
        (self.schemes)(url.scheme()).map_or(href::name_of as _, |scheme| scheme.name)(url, catalog)
    }

    /// See [`MemberScheme::silent`].
    pub fn is_silent(&self, url: &Url) -> bool {
        (self.schemes)(url.scheme()).is_ok_and(|scheme| scheme.silent)
    }

    /// The local member at `path`, split so that `name`, which `path` must end in, is its relative part.
    pub fn local_file(&self, path: &Path, name: &Name) -> Result<LocalFile> {
        if !self.excluded_paths.closed.is_empty() {
            self.tracer.trace(path).1.allowed().map_err(Error::unreadable)?;
        }
        let relative = Path::new(OsStr::from_bytes(name));
        let above = path.ancestors().nth(relative.components().count()).filter(|_| path.ends_with(relative));
        let directory = Arc::new(above.ok_or_else(|| Error::unavailable("it names no file"))?.to_path_buf());
        let mut directories = self.directories.lock();
        let directory = directories.get(&directory).cloned().unwrap_or(directory);
        directories.insert(directory.clone());
        Ok(LocalFile { directory, relative: name.clone() })
    }

    /// The catalog or archive at a `file:` or `http(s):` URL. A remote one is fetched once a scan.
    pub fn container(&self, url: &Url, referral: Referral) -> Result<Container> {
        if let Some(path) = uri::file_path(url) {
            return Container::local(&path, &self.excluded_paths);
        }
        self.download(url, |earlier| Container::remote(url, referral, earlier, &self.client, &self.limits))
    }

    /// Calls `fetch` once for each URL in a scan, and passes it the previous scan's download of that URL.
    pub fn download(&self, url: &Url, fetch: impl FnOnce(Option<Container>) -> Result<Container>) -> Result<Container> {
        once(&self.downloads, url, || {
            let earlier = self.earlier.lock().remove(url);
            fetch(earlier)
        })
    }

    /// An archive's entries, read once however many members are in it.
    pub fn index(&self, archive: &Container) -> Result<Arc<ArchiveIndex>> {
        once(&self.indexes, &archive.version, || {
            let index = ArchiveIndex::read(archive, self.name_encoding, &self.limits, &self.memory)?;
            index.map(Arc::new).ok_or_else(|| Error::unavailable("its archive is one compressed file, and no archive"))
        })
    }
}
