//! The user's local copies of what members and schemas refer to by URL: `--map`, `[map]` and `xml-catalogs`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::{file_path, file_uri, redact};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::Url;

use super::setting::CatalogSetting;

/// Where to find local copies of remote schemas, DTDs and includes. Every path must be absolute.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalCopies {
    /// A file for a URL, or a directory for all that lies below one.
    map: BTreeMap<String, Url>,
    /// These are consulted before those of the system.
    pub(super) catalogs: Vec<Url>,
}

/// The copy of one resource.
pub struct LocalCopy {
    pub path: PathBuf,
    /// The directory from which the copy may load other files.
    pub directory: PathBuf,
}

fn url_of(path: &Path) -> Result<Url> {
    Url::parse(&file_uri(path)).map_err(|error| Error::usage(error.to_string()))
}

impl LocalCopies {
    /// Loads `url`, and all that lies below it, from `path`.
    pub fn map(&mut self, url: &str, path: &Path) -> Result<()> {
        let not_absolute =
            |_| Error::usage(format!("`{}` is not an absolute URL, such as https://example.org/schemas/", redact(url)));
        let url = Url::parse(url.trim()).map_err(not_absolute)?;
        self.map.insert(url.as_str().trim_end_matches('/').to_owned(), url_of(path)?);
        Ok(())
    }

    pub fn add_catalog(&mut self, path: &Path) -> Result<()> {
        url_of(path).map(|url| self.catalogs.push(url))
    }

    /// Adds `other`, whose entries win.
    pub fn extend(&mut self, other: &Self) {
        self.map.extend(other.map.clone());
        self.catalogs.splice(..0, other.catalogs.clone());
    }

    /// The targets of the map, and the XML catalogs, with those that the environment names.
    pub fn paths(&self) -> Vec<PathBuf> {
        let system = CatalogSetting::from_environment().0;
        self.map.values().chain(&self.catalogs).chain(system.iter().flatten()).filter_map(file_path).collect()
    }

    /// The copy of `url` by the longest entry of the map that covers it.
    pub(crate) fn find(&self, url: &Url) -> Option<LocalCopy> {
        let url = url.as_str().split('#').next()?;
        let (rest, target) = self.map.iter().rev().find_map(|(prefix, target)| {
            let rest = url.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            Some((rest.split('?').next()?.trim_start_matches('/'), file_path(target)?))
        })?;
        if rest.is_empty() {
            return Some(LocalCopy { directory: target.parent()?.to_owned(), path: target });
        }
        let rest: Vec<u8> = percent_decode_str(rest).collect();
        let rest = Path::new(OsStr::from_bytes(&rest));
        // An escaped slash must not lead out of the directory.
        let stays_inside = rest.components().all(|part| matches!(part, Component::Normal(_)));
        stays_inside.then(|| LocalCopy { path: target.join(rest), directory: target })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_of_whole_segments_wins_and_cannot_be_left() {
        let mut copies = LocalCopies::default();
        for (url, path) in [("HTTP://Example.org/s/", "/all"), ("http://example.org/s/b", "/b"), ("urn:x:y", "/y.xsd")]
        {
            copies.map(url, Path::new(path)).unwrap();
        }
        for (url, path) in [
            ("http://example.org/s/a b.xsd?v=1#top", Some("/all/a b.xsd")),
            ("http://example.org/s/b/c.xsd", Some("/b/c.xsd")),
            ("http://example.org/s/bc.xsd", Some("/all/bc.xsd")),
            ("urn:x:y", Some("/y.xsd")),
            ("http://example.org/s/..%2fsecret", None),
            ("http://example.org/s/%2fetc/passwd", None),
            ("http://example.org/s/../secret", None),
        ] {
            assert_eq!(copies.find(&Url::parse(url).unwrap()).map(|copy| copy.path), path.map(PathBuf::from), "{url}");
        }
    }
}
