//! The S3 source: a prefix that is listed as a directory is, or one object that is a catalog or an archive.

mod bucket;
mod member;
mod prefix;

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show;
use collectionfs_common::uri::show_url;
use collectionfs_transport::http::Referral;
use collectionfs_transport::s3::S3Fetched;
pub use member::MEMBERS;

use self::bucket::S3Location;
use self::prefix::{S3Prefix, is_folder_marker};
use super::file;
use crate::resolve::fetch::container::{Container, Download};
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::member::entry::{FileTree, Origin};
use crate::resolve::member::href;
use crate::resolve::member::path::{contained, last_part};

/// Lists the object at an `s3:` URI if there is one, and otherwise the prefix.
pub fn list(request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let in_source = |error: Error| error.at(show_url(request.url()));
    let mut location = S3Location::of(request.url(), &request.scan).map_err(in_source)?;
    let public = location.client.is_anonymous().map_err(in_source)?;
    let mut denial = None;
    if !location.key.is_empty() && !location.key.ends_with('/') {
        if let Some(container) = object(&location, public, request, &mut denial).map_err(in_source)? {
            file::list_container(container, request, listing)?;
            listing.resolved.entries.are_remote = !listing.resolved.hierarchical;
            return Ok(());
        }
        // Without the slash, the prefix `q` would also match the keys below `q2/`.
        location.key.push('/');
    }
    list_prefix(location, public, denial, request, listing).map_err(in_source)
}

/// Downloads the catalog or archive at `location`. `None` if there is no such object, or only the empty one that some
/// tools make for a folder. AWS keys that may read only below a prefix are refused the object of the same name, so a
/// refusal gives `None` too, and is kept in `denial`.
fn object(
    location: &S3Location,
    public: bool,
    request: &Request<'_>,
    denial: &mut Option<Error>,
) -> Result<Option<Container>> {
    let (url, mut is_missing) = (request.url(), false);
    let container = request.scan.download(url, |earlier| {
        let has = earlier.as_ref().and_then(Container::validator);
        match location.client.fetch(&location.key, has)? {
            S3Fetched::Object { reader, etag, .. } => {
                let referral = Referral { public, ..Referral::DIRECT };
                let download = Download { url: url.clone(), charset: None, referral, validator: etag };
                Container::downloaded(url, reader, download, &request.scan.limits)
            }
            // An object that could be read before is not taken for a prefix.
            S3Fetched::Denied(error) => {
                is_missing = earlier.is_none();
                Err(denial.insert(error).clone())
            }
            fetched => {
                is_missing = matches!(fetched, S3Fetched::Missing);
                earlier.filter(|_| !is_missing).ok_or_else(|| Error::unavailable("the server sent nothing"))
            }
        }
    });
    if is_missing { Ok(None) } else { Ok(Some(container?).filter(|container| container.bytes.length > 0)) }
}

fn list_prefix(
    location: S3Location,
    public: bool,
    denial: Option<Error>,
    request: &Request<'_>,
    listing: &mut Listing<'_>,
) -> Result<()> {
    let (is_recursive, limits) = (request.options().recurse, &request.scan.limits);
    // Objects that are not selected are kept too, since a reference may lead to them.
    let (mut objects, mut has_folders) = (Vec::new(), false);
    location.client.list(&location.key, !is_recursive, |page| {
        has_folders |= !page.folders.is_empty();
        objects.extend(page.objects);
        limits.check_candidates(objects.len())
    })?;
    if objects.is_empty() && !has_folders && !location.key.is_empty() {
        let absent = || Error::unavailable("the bucket has no such key or prefix; check its spelling and its case");
        return Err(denial.unwrap_or_else(absent));
    }
    objects.retain(|object| !is_folder_marker(object));
    objects.sort_by(|a, b| a.key.cmp(&b.key));
    objects.dedup_by(|a, b| a.key == b.key);

    let objects = Arc::new(objects);
    let prefix =
        Arc::new(S3Prefix { location, public, objects: objects.clone(), is_recursive, folders: Default::default() });
    let is_path = |path: &[u8]| contained(path).is_ok_and(|tidied| *tidied == *path);
    let mut positions = Vec::new();
    for (position, path) in objects.iter().map(|object| prefix.path_of(object)).enumerate() {
        if listing.admits(last_part(path), path)? {
            listing.add(&if is_path(path) { path.into() } else { href::file_name(path) })?;
            positions.push(position);
        }
    }
    listing.unmatched.has_subdirectory = has_folders;
    listing.finish(move |member, _| {
        let path = prefix.path_of(&objects[positions[member]]);
        Ok(match is_path(path) {
            true => Origin::Other(prefix.file(&objects, positions[member])),
            false => {
                let reason =
                    format!("the key `{}` cannot be a path; rename it, or leave it out with `exclude`", show(path));
                Origin::failed(Some(prefix.uri_of(path)), Error::unavailable(reason))
            }
        })
    });
    let resolved = &mut listing.resolved;
    (resolved.hierarchical, resolved.is_sorted, resolved.silent, resolved.public) = (true, true, true, public);
    resolved.entries.are_remote = true;
    Ok(())
}
