//! Loads catalog files as a lookup needs them, and keeps them for the worker's next member.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use collectionfs_common::error::cause;
use collectionfs_common::files::Fence;
use collectionfs_common::uri::{file_path, show_url};
use url::Url;

use super::entries::{self, CatalogEntry};
use super::search;
use super::setting::{self, CatalogSetting};
use crate::evidence::{Evidence, is_absent};

/// Why a catalog has no entries.
#[derive(Clone)]
pub struct UnusableCatalog {
    pub is_absent: bool,
    pub message: String,
}

#[derive(Clone)]
struct CatalogFile {
    entries: Result<Rc<[CatalogEntry]>, UnusableCatalog>,
    evidence: Rc<Evidence>,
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
    files: RefCell<HashMap<Url, CatalogFile>>,
}

impl Catalogs {
    pub fn new(setting: CatalogSetting) -> Self {
        Self { setting, files: RefCell::default() }
    }

    /// Each catalog that is consulted, or looked for in vain, is added to `evidence`.
    pub fn resolve(
        &self,
        reference: &str,
        public_id: Option<&str>,
        fence: &Fence,
        evidence: &mut Evidence,
    ) -> CatalogLookup {
        let list = self.setting.choose(fence, evidence);
        let mut skipped = Vec::new();
        let url = search::resolve(list, reference, public_id, &mut |url| {
            self.open(url, fence, evidence).unwrap_or_else(|unusable| {
                // Many systems have no catalog at all.
                if !unusable.is_absent || url.path() != setting::DEFAULT {
                    skipped.push(unusable);
                }
                Rc::default()
            })
        });
        CatalogLookup { url, skipped }
    }

    fn open(&self, url: &Url, fence: &Fence, evidence: &mut Evidence) -> Result<Rc<[CatalogEntry]>, UnusableCatalog> {
        let is_fenced = || file_path(url).is_some_and(|path| fence.trace(&path).fenced);
        let is_current =
            |file: &CatalogFile| evidence.covers(&file.evidence) || (!is_fenced() && file.evidence.still_holds());
        let known = self.files.borrow().get(url).cloned();
        let file = known.filter(is_current).unwrap_or_else(|| {
            let mut evidence = Evidence::default();
            let file = CatalogFile { entries: read(url, fence, &mut evidence), evidence: Rc::new(evidence) };
            self.files.borrow_mut().insert(url.clone(), file.clone());
            file
        });
        evidence.extend(&file.evidence);
        file.entries
    }
}

fn read(url: &Url, fence: &Fence, evidence: &mut Evidence) -> Result<Rc<[CatalogEntry]>, UnusableCatalog> {
    let unusable = |is_absent, why: &str| UnusableCatalog {
        is_absent,
        message: format!("the XML catalog {} cannot be used: {why}", show_url(url)),
    };
    let path = file_path(url).ok_or_else(|| unusable(true, "only local files are loaded"))?;
    let route = fence.trace(&path);
    evidence.incomplete |= route.fenced;
    let bytes = route.allowed().and_then(|canonical| evidence.read(&path, canonical, u64::MAX));
    let bytes = bytes.map_err(|error| unusable(is_absent(&error), &cause(&error)))?.unwrap_or_default();
    entries::parse(&bytes, url).map(Rc::from).map_err(|fault| match fault.position {
        Some((line, _)) => unusable(false, &format!("line {line}: {}", fault.message)),
        None => unusable(false, &fault.message),
    })
}
