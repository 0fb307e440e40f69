//! Loads catalog files as a lookup needs them, and keeps them for the worker's next member.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use collectionfs_common::error::cause;
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::uri::{file_path, show_url};
use url::Url;

use super::copies::LocalCopies;
use super::entries::{self, CatalogEntry};
use super::search;
use super::setting::{self, CatalogSetting};
use crate::dependencies::{Dependencies, is_absent};

/// Why a catalog has no entries.
#[derive(Clone)]
pub struct UnusableCatalog {
    pub is_absent: bool,
    pub message: String,
}

#[derive(Clone)]
struct CatalogFile {
    entries: Result<Rc<[CatalogEntry]>, UnusableCatalog>,
    dependencies: Rc<Dependencies>,
}

/// What the catalogs say of one resource.
pub struct CatalogLookup {
    pub url: Option<Url>,
    /// The catalogs that were passed over on the way, as the standard demands.
    pub skipped: Vec<UnusableCatalog>,
}

/// A worker's catalogs, each parsed when it is first needed and again when it changes.
pub struct Catalogs {
    setting: CatalogSetting,
    pub copies: LocalCopies,
    files: RefCell<HashMap<Url, CatalogFile>>,
}

impl Catalogs {
    pub fn new(setting: CatalogSetting, copies: LocalCopies) -> Self {
        Self { setting, copies, files: RefCell::default() }
    }

    /// Each catalog that is consulted, or looked for in vain, is added to `dependencies`.
    pub fn resolve(
        &self,
        reference: &str,
        public_id: Option<&str>,
        excluded_paths: &ExcludedPaths,
        dependencies: &mut Dependencies,
    ) -> CatalogLookup {
        let list = &[&self.copies.catalogs, self.setting.choose(excluded_paths, dependencies)].concat();
        let mut skipped = Vec::new();
        let url = search::resolve(list, reference, public_id, &mut |url| {
            self.open(url, excluded_paths, dependencies).unwrap_or_else(|unusable| {
                // Many systems have no catalog at all.
                if !unusable.is_absent || url.path() != setting::DEFAULT {
                    skipped.push(unusable);
                }
                Rc::default()
            })
        });
        CatalogLookup { url, skipped }
    }

    fn open(
        &self,
        url: &Url,
        excluded_paths: &ExcludedPaths,
        dependencies: &mut Dependencies,
    ) -> Result<Rc<[CatalogEntry]>, UnusableCatalog> {
        let is_excluded = || file_path(url).is_some_and(|path| excluded_paths.trace(&path).excluded);
        let is_current = |file: &CatalogFile| {
            dependencies.covers(&file.dependencies) || (!is_excluded() && file.dependencies.still_holds())
        };
        let known = self.files.borrow().get(url).cloned();
        let file = known.filter(is_current).unwrap_or_else(|| {
            let mut dependencies = Dependencies::default();
            let file = CatalogFile {
                entries: read(url, excluded_paths, &mut dependencies),
                dependencies: Rc::new(dependencies),
            };
            self.files.borrow_mut().insert(url.clone(), file.clone());
            file
        });
        dependencies.extend(&file.dependencies);
        file.entries
    }
}

fn read(
    url: &Url,
    excluded_paths: &ExcludedPaths,
    dependencies: &mut Dependencies,
) -> Result<Rc<[CatalogEntry]>, UnusableCatalog> {
    let unusable = |is_absent, why: &str| UnusableCatalog {
        is_absent,
        message: format!("the XML catalog {} cannot be used: {why}", show_url(url)),
    };
    let path = file_path(url).ok_or_else(|| unusable(true, "only local files are loaded"))?;
    let route = excluded_paths.trace(&path);
    dependencies.incomplete |= route.excluded;
    let bytes = route.allowed().and_then(|canonical| dependencies.read(&path, canonical, u64::MAX));
    let bytes = bytes.map_err(|error| unusable(is_absent(&error), &cause(&error)))?.unwrap_or_default();
    entries::parse(&bytes, url).map(Rc::from).map_err(|error| match error.position {
        Some((line, _)) => unusable(false, &format!("line {line}: {}", error.message)),
        None => unusable(false, &error.message),
    })
}
