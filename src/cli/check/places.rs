//! From the place that a finding names to a local file.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use collectionfs_common::text::unshow;

/// `None` if the place is a URI or a bare name.
pub fn local_path(place: &str) -> Option<PathBuf> {
    place.starts_with('/').then(|| OsString::from_vec(unshow(place)).into())
}

/// The way from `directory` to `path`. Both are absolute.
pub fn relative(path: &Path, directory: &Path) -> PathBuf {
    // `directory` is the working directory, which has no links in it, while a source may have been given through one.
    let resolved = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    let path = if path.starts_with(directory) { path.into() } else { resolved().unwrap_or_else(|| path.into()) };
    let common = path.components().zip(directory.components()).take_while(|(ours, theirs)| ours == theirs).count();
    let ups = directory.components().skip(common).map(|_| Component::ParentDir);
    ups.chain(path.components().skip(common)).collect()
}
