//! From a collection URI to its members, in order.
//!
//! Each part imports only from those before it: `member`, `fetch`, `listing`, `sources`, `schemes`, `session`.

mod environment;
mod fetch;
mod listing;
mod member;
mod schemes;
mod session;
mod sources;

use collectionfs_common::error::Result;
use collectionfs_common::text::count;
use collectionfs_common::uri;
pub use environment::Environment;
pub(crate) use fetch::compression::decompress_member;
use fetch::lister::Lister;
pub(crate) use listing::resolved::{ListedDirectory, Resolved};
pub use listing::resolver::{Listing, Request, Resolver};
pub use member::entries::Entries;
pub use member::entry::{Body, Entry, FileTree, Origin, Source};
pub use member::names::Names;
pub use member::path::{INFO, NAME_MAX, Name, with_suffix};
pub use session::Session;
#[cfg(any(test, fuzzing))]
pub use sources::{catalog::parse::parse as parse_catalog, command::output::parse as parse_resolver_output};

use crate::uri::CollectionUri;

/// Lists a collection without opening any member.
///
/// `only` narrows a directory source to some relative paths and what is below them.
pub(crate) fn resolve(
    collection: &CollectionUri,
    environment: &Environment,
    session: &Session,
    only: Option<&[Name]>,
) -> Result<Resolved> {
    let scan = session.begin_with(environment, collection.options.name_encoding);
    let request = Request { collection, base: environment.base.as_ref(), scan, only };
    let mut listing = Listing::new(&request);
    let url = &collection.source;
    if let Some(custom) = environment.resolvers.get(url.scheme()) {
        listing.resolved.silent = true;
        custom.resolve(&request, &mut listing)?;
        listing.finish_listed_by(Lister::User { public: listing.resolved.public });
    } else if let Some(remotes) = environment.remotes.as_ref().filter(|_| url.scheme().starts_with("snapshot+")) {
        remotes.resolve(&request, &mut listing)?;
    } else {
        schemes::source(url)?(&request, &mut listing)?;
    }
    let options = &collection.options;
    if (options.rev.is_some() || options.dir.is_some() || options.lfs) && !crate::uri::is_git(url) {
        listing.warn(
            "ignoring `rev`, `dir` and `lfs`, which are for a git repository, as in `git+file:PATH?rev=v1`".into(),
        );
    }
    let Listing { mut resolved, unmatched, .. } = listing;
    if options.processing.decompress {
        resolved.entries.strip_compression_suffixes(resolved.is_sorted);
    }
    resolved.warn_of_reserved_names(options);
    let part = only.map_or(String::new(), |paths| format!(" at {}", count(paths.len() as u64, "changed path")));
    log::debug!("{}: listed {}{part}", uri::show_without_query(url), count(resolved.entries.len() as u64, "member"));
    if only.is_none() {
        resolved.warnings.extend(unmatched.warnings(options, resolved.entries.is_empty()));
    }
    Ok(resolved)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_output_shows_no_credentials() {
        let collection = CollectionUri::parse("db://ann:hush@host/books?token=hush", None).unwrap();
        let scan = Session::default().begin_with(&Environment::default(), None);
        let request = Request { collection: &collection, base: None, scan, only: None };
        let mut listing = Listing::new(&request);
        listing.add_uri("https://ann:hush@host/a.xml?token=hush", None).unwrap();
        let expected = r#"Listing { request: Request { uri: "db://host/books", .. }, members: 1, .. }"#;
        assert_eq!(format!("{listing:?}"), expected);
    }
}
