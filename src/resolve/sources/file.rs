//! A source that is one file, whether local, on a server or in a bucket.

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::text::{Charset, show};
use collectionfs_common::uri::{show_url, show_without_query};
use collectionfs_transport::http::{Referral, is_http};

use super::{archive, catalog};
use crate::resolve::fetch::archive::ArchiveIndex;
use crate::resolve::fetch::container::{Container, head};
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::member::href;

/// Lists the catalog or archive at a `file:` or `http(s):` URI.
pub fn list(request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let container = request.scan.container(request.url(), Referral::DIRECT);
    list_container(container.map_err(|error| error.at(show_url(request.url())))?, request, listing)
}

/// Lists an open container: as an archive if it is one, and otherwise as a catalog.
pub fn list_container(container: Container, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let (scan, in_file) = (&request.scan, |error: Error| error.at(show_url(request.url())));
    listing.comes_from(&container);
    if container.format.is_none() {
        let head = head(&mut container.bytes.clone()).map_err(|error| in_file(Error::unreadable(error)))?;
        return catalog::list(container, request, listing).map_err(|error| {
            let is_neither = error.kind() != ErrorKind::Other && !error.may_pass() && !may_be_xml(&head);
            if is_neither { neither_catalog_nor_archive(request, "it is", "") } else { error }
        });
    }
    match ArchiveIndex::read(&container, request.options().name_encoding, &scan.limits, &scan.memory)
        .map_err(in_file)?
    {
        Some(index) => archive::list(container, index, request, listing).map_err(in_file),
        None => Err(neither_catalog_nor_archive(request, "it is one compressed file, and", ";decompress=yes")),
    }
}

fn may_be_xml(head: &[u8]) -> bool {
    Charset::evident(head).is_some() || head.trim_ascii_start().first().is_none_or(|&first| first == b'<')
}

/// The error for a file that was probably meant as a member. `option` is what the suggested URI must add.
fn neither_catalog_nor_archive(request: &Request<'_>, what: &str, option: &str) -> Error {
    let (url, shown) = (request.url(), show_without_query(request.url()));
    let fix = match is_http(url) {
        true if option.is_empty() => "list it in a catalog".into(),
        true => "list it in a catalog, and give `-o decompress=yes`".into(),
        false => {
            let directory = shown.rsplit_once('/').map_or("", |(directory, _)| directory);
            format!("write `{directory}/?select={}{option}`", show(href::name_of(url, None)))
        }
    };
    Error::invalid(format!(
        "{shown}: {what} neither a catalog nor a ZIP or tar archive; to serve it as a member, {fix}"
    ))
}
