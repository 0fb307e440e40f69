//! From the place that a finding names to a local file.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::unshow;
use collectionfs_xml::decoded_place;
use percent_encoding::percent_decode_str;

/// `None` if the place is a URI or a bare name.
pub fn local_path(place: &str) -> Option<PathBuf> {
    place.starts_with('/').then(|| OsString::from_vec(unshow(place)).into())
}

/// The path from the top of the repository, if the collection's `source` is a local one, and the place is in it.
pub fn path_in_repository(place: &str, source: &str) -> Option<PathBuf> {
    if !source.starts_with("git+file:") || place.is_empty() || place.starts_with('/') {
        return None;
    }
    // A member is named by its URI, and a file that it includes by its path alone.
    let path = match place.strip_prefix(source).and_then(|rest| rest.strip_prefix("!/")) {
        Some(rest) => percent_decode_str(rest.split('?').next()?).collect(),
        None => unshow(place),
    };
    Some(OsString::from_vec(path).into())
}

/// The finding as a person reads it. JSON keeps a member's URI as it is.
pub fn decoded(finding: &Diagnostic) -> Diagnostic {
    finding.clone().in_file(decoded_place(&finding.place))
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
