//! The catalog source: `<collection><doc href="a.xml"/></collection>`.

mod doctype;
mod entities;
pub mod parse;
mod syntax;
#[cfg(test)]
mod tests;
mod xml;

use collectionfs_common::error::Result;
use collectionfs_common::uri::show_url;

use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::lister::Lister;
use crate::resolve::listing::resolver::{Listing, Request};

/// Lists the members that a catalog names, in its order.
pub fn list(container: Container, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let (scan, limits) = (&request.scan, &request.scan.limits);
    let bytes = container.read(limits).map_err(|error| error.at(show_url(request.url())))?;
    let download = container.download.as_ref();
    let mut url = download.map_or(request.url(), |download| &download.url).clone();
    // A redirect's query is often a signature, which messages must not show.
    url.set_query(None);
    let charset = download.and_then(|download| download.charset.as_deref());
    let stable = parse::parse(&bytes, charset, &url, limits, |member| {
        listing.resolved.silent |= scan.is_silent(&member);
        listing.add_url(&scan.name_of(&member, Some(&url)), &member)
    })?;
    listing.resolved.live = !stable;
    listing.finish_listed_by(Lister::Catalog { url, container: Box::new(container) });
    Ok(())
}
