//! Base URIs, against which relative references are resolved.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use collectionfs_common::error::Result;
use collectionfs_common::uri;
use url::Url;

/// The `file:` URL of a directory. It ends in a slash, so that references resolve inside the directory.
pub fn directory_url(directory: &Path) -> Result<Url> {
    uri::resolve(&format!("{}/", uri::encode_path(directory.as_os_str().as_bytes()).trim_end_matches('/')), None)
}

/// Resolves a base URI as users give it. The path of an existing directory gets a final slash if it lacks one.
pub fn base_url(text: &str, relative_to: Option<&Url>) -> Result<Url> {
    let url = uri::resolve(text, relative_to)?;
    match uri::file_path(&url) {
        Some(path) if path.is_dir() => directory_url(&path),
        _ => Ok(url),
    }
}
