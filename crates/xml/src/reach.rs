//! Which local files a member may refer to.

use std::path::PathBuf;

use collectionfs_common::uri::file_path;
use url::Url;

/// Which local files may be read, besides those that the XML catalog names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    /// No local file, since a remote member must not read this machine's files.
    Nothing,
    /// The files below the allowed directories.
    Allowed,
    /// Also those below this file's directory.
    Beside(PathBuf),
}

impl Reach {
    pub fn of(url: &Url, uri: Option<&str>) -> Self {
        let scheme =
            uri.and_then(|uri| uri.trim_start_matches("jar:").split_once(':')).map_or("", |(scheme, _)| scheme);
        let is_remote = matches!(scheme.rsplit('+').next(), Some("http" | "https" | "s3" | "ssh"));
        match file_path(url) {
            Some(path) => Self::Beside(path),
            None if is_remote => Self::Nothing,
            None => Self::Allowed,
        }
    }
}
