//! Which XML catalogs the user has chosen: `$XML_CATALOG_FILES`, or else `/etc/xml/catalog`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use collectionfs_common::files::{ExcludedPaths, FileDependency};
use collectionfs_common::uri::{file_path, file_uri, resolve};
use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::dependencies::Dependencies;

pub const DEFAULT: &str = "/etc/xml/catalog";

static WORKING_DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_dir().unwrap_or_else(|_| "/".into()));

/// Call this before leaving the working directory, so that relative catalog paths keep their meaning.
pub fn remember_working_directory() {
    LazyLock::force(&WORKING_DIRECTORY);
}

/// Each list of catalogs that the variable may mean. There can be several, because a space may separate two paths or be
/// part of one, and `%20` may be an escape or not. The first list whose files all exist is used, or else the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatalogSetting(pub Vec<Vec<Url>>);

impl CatalogSetting {
    /// Reads the variable. This looks at no file, since the daemon must not enter its own mount.
    pub fn from_environment() -> Self {
        let value = std::env::var_os("XML_CATALOG_FILES").unwrap_or_else(|| DEFAULT.into());
        let value = value.as_bytes().trim_ascii();
        let words = || value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let mut lists: Vec<Vec<Url>> = vec![
            location(value, false).filter(|_| !value.is_empty()).into_iter().collect(),
            words().filter_map(|word| location(word, false)).collect(),
            words().filter_map(|word| location(word, true)).collect(),
        ];
        lists.retain(|list| !list.is_empty());
        lists.dedup();
        Self(lists)
    }

    /// The list to use. The files that decide it are added to `dependencies`.
    pub fn choose(&self, excluded_paths: &ExcludedPaths, dependencies: &mut Dependencies) -> &[Url] {
        let Some((last, others)) = self.0.split_last() else { return &[] };
        let mut exists = |url: &Url| {
            let dependency =
                file_path(url).filter(|path| !excluded_paths.trace(path).excluded).map(FileDependency::take);
            dependency
                .inspect(|dependency| dependencies.add(dependency.clone()))
                .is_some_and(|dependency| dependency.fingerprint.is_some())
        };
        others.iter().find(|list| list.iter().all(&mut exists)).unwrap_or(last)
    }
}

fn location(word: &[u8], is_escaped: bool) -> Option<Url> {
    if let Some(uri) = str::from_utf8(word).ok().filter(|text| text.starts_with("file:") || text.contains("://")) {
        return resolve(uri, Url::from_directory_path(&*WORKING_DIRECTORY).ok().as_ref()).ok();
    }
    let path = if is_escaped { percent_decode(word).collect() } else { word.to_vec() };
    Url::parse(&file_uri(&WORKING_DIRECTORY.join(OsStr::from_bytes(&path)))).ok()
}
