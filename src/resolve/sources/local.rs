//! Sources and members at `file:` URIs.

use std::fs;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::text::{show, show_path};
use collectionfs_common::uri::file_path;
use url::Url;

use super::{directory, file};
use crate::resolve::fetch::scan::MemberScheme;
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::member::entry::Origin;
use crate::resolve::member::href;

pub const MEMBERS: MemberScheme = MemberScheme {
    name: href::name_of,
    origin: |scan, url, name, lister| {
        lister.may_name_local_files()?;
        scan.local_file(&path_of(url)?, name).map(Origin::File)
    },
    silent: false,
};

/// Lists the directory, catalog or archive at a `file:` URI.
pub fn list(request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let path = path_of(request.url())?;
    match request.scan.excluded_paths.trace(&path).allowed().and_then(|_| fs::metadata(&path)) {
        Ok(found) if found.is_dir() => directory::list(path, request, listing),
        Ok(_) => file::list(request, listing),
        Err(error) => {
            let message = format!("{}: {}{}", show_path(&path), cause(&error), glob_hint(&path));
            Err(Error::unreadable(error).reworded(message))
        }
    }
}

fn path_of(url: &Url) -> Result<PathBuf> {
    file_path(url).ok_or_else(|| Error::unavailable("it names no file"))
}

/// The fix for a shell glob written as a path.
fn glob_hint(path: &Path) -> String {
    let is_glob = |part: &Path| part.as_os_str().as_encoded_bytes().contains(&b'*');
    let directory = path.ancestors().find(|above| !is_glob(above));
    match (directory, path.file_name()) {
        (Some(directory), Some(name)) if directory != path => {
            let recurse = if path.parent() == Some(directory) { "" } else { ";recurse=yes" };
            let (directory, name) = (show_path(directory), show(name.as_encoded_bytes()));
            format!("; to select files, write `{directory}?select={name}{recurse}`")
        }
        _ => String::new(),
    }
}
