//! The catalog source: `<collection><doc href="a.xml"/></collection>`.

mod doctype;
mod entities;
mod parse;
mod syntax;
#[cfg(test)]
mod tests;
mod xml;

use std::io::Read;
use std::path::PathBuf;

use super::listing::{Listing, Request, Resolver};
use crate::error::{Error, Result, cause};
use crate::limits::{exceeded, show_size};
use crate::local::{Witness, open_regular};
use crate::text::show_path;

/// Lists the members that a catalog names, in its order.
pub struct Catalog {
    pub path: PathBuf,
}

impl Resolver for Catalog {
    fn resolve(&self, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        let (environment, url) = (request.environment, request.url());
        listing.resolved.witnesses.push(Witness::take(&self.path));
        listing.resolved.home = self.path.parent().map(PathBuf::from);
        listing.resolved.public = true;
        let (most, mut bytes) = (environment.limits.parsed_size, Vec::new());
        open_regular(&self.path)
            .and_then(|(file, _)| file.take(most.saturating_add(1)).read_to_end(&mut bytes))
            .map_err(|error| Error::unavailable(cause(&error)).at(show_path(&self.path)))?;
        if bytes.len() as u64 > most {
            let what = format_args!("the catalog is larger than {}", show_size(most));
            return Err(Error::unavailable(exceeded(what, "parsed-size")).at(show_path(&self.path)));
        }
        let stable = parse::parse(&bytes, None, url, &environment.limits, |member| {
            let mut entry = request.session.entry_at(&member, environment);
            entry.name = super::href::name_of(&member, Some(url));
            listing.add_selected(entry)
        })?;
        listing.resolved.live = !stable;
        Ok(())
    }
}
