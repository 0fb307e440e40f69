//! What a resolver is asked, and what it answers.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::error::{Diagnostic, Result};
use collectionfs_common::text::show;
use collectionfs_common::uri::show_without_query;
use url::Url;

use super::backlog::{Backlog, BacklogRecord};
use super::inline::Inline;
use super::resolved::Resolved;
use super::stamped::StampedSource;
use super::unmatched::Unmatched;
use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::lister::Lister;
use crate::resolve::fetch::scan::Scan;
use crate::resolve::member::entries::Entries;
use crate::resolve::member::entry::Origin;
use crate::resolve::member::href;
use crate::resolve::member::names::Names;
use crate::resolve::member::path::{Name, contained, last_part};
use crate::uri::{CollectionUri, Options};

/// Maps a collection URI to its members, as Saxon's `CollectionURIResolver` does.
///
/// A resolver only names members, or supplies their bytes. Options such as `select` and
/// `xinclude`, and every snapshot promise, are applied to what it lists.
pub trait Resolver: Send + Sync {
    /// Adds the members of the requested collection to `listing`, in order.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable) if there is no such collection.
    fn resolve(&self, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()>;
}

/// The collection that a [`Resolver`] is asked for.
pub struct Request<'a> {
    pub(crate) collection: &'a CollectionUri,
    pub(crate) base: Option<&'a Url>,
    pub(crate) scan: Arc<Scan>,
    /// A directory source lists only what is at or below these relative paths, of which none is below another.
    pub(crate) only: Option<&'a [Name]>,
}

impl Request<'_> {
    /// The collection's absolute URI, with its whole query.
    pub fn uri(&self) -> String {
        let mut url = self.collection.source.clone();
        url.set_query(None);
        match &self.collection.query {
            Some(query) => format!("{url}?{query}"),
            None => url.into(),
        }
    }

    pub(crate) fn url(&self) -> &Url {
        &self.collection.source
    }

    pub(crate) fn options(&self) -> &Options {
        &self.collection.options
    }
}

/// Shows the URI without its credentials, and without its query, which may hold a token.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").field("uri", &show_without_query(self.url())).finish_non_exhaustive()
    }
}

/// The members of a collection, as a [`Resolver`] finds them.
///
/// Each method fails if the name would leave the collection, or a limit is passed. Pass that
/// error on.
pub struct Listing<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) resolved: Resolved,
    pub(crate) unmatched: Unmatched,
    pub(crate) names: Names,
    /// The members' URIs and inline bytes. A source that passes its own origins to `finish` leaves it empty.
    backlog: Backlog,
    /// The members that were added with a stamp, by position. Each has an empty record in `backlog`.
    stamped: HashMap<usize, Origin>,
}

/// Shows only how many members there are so far, since their URIs may hold credentials.
impl fmt::Debug for Listing<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing")
            .field("request", self.request)
            .field("members", &self.names.len())
            .finish_non_exhaustive()
    }
}

impl<'a> Listing<'a> {
    pub(crate) fn new(request: &'a Request<'a>) -> Self {
        let (resolved, unmatched, names, backlog, stamped) = Default::default();
        Self { request, resolved, unmatched, names, backlog, stamped }
    }

    /// Adds the member at a `file:`, `http:`, `https:`, `data:`, `jar:` or `s3:` URI, or at a path.
    /// It is called `name`, or else by the last part of its URI.
    pub fn add_uri(&mut self, uri: &str, name: Option<&str>) -> Result<()> {
        let url = href::resolve(uri, self.request.base)?;
        let name = name.map_or_else(|| Ok(self.request.scan.name_of(&url, None)), |name| contained(name.as_bytes()))?;
        self.add_url(&name, &url)
    }

    /// Adds a member that has no URI.
    pub fn add_bytes(&mut self, name: &str, bytes: impl Into<Vec<u8>>) -> Result<()> {
        match self.add_if_selected(&contained(name.as_bytes())?)? {
            true => self.backlog.push_bytes(&bytes.into(), self.request.scan.limits.min_free),
            false => Ok(()),
        }
    }

    /// Adds a member that has no URI, and whose bytes are read only if its `stamp` is new.
    ///
    /// The stamp is any text that changes whenever the bytes do, such as a row's version. The store keeps it, so it
    /// must not be a secret. If the last snapshot has a member of this name and stamp, `read` is not called. Otherwise
    /// it is called later, on another thread, and its error is that of the member, which `on-error` decides on.
    ///
    /// ```
    /// use collectionfs::{Listing, Request, Resolver, Result};
    ///
    /// struct Reports;
    ///
    /// impl Resolver for Reports {
    ///     fn resolve(&self, _: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    ///         for (year, revision) in [(2025, 7), (2026, 1)] {
    ///             listing.add_stamped(&format!("{year}.txt"), revision, move || Ok(format!("slow work on {year}")))?;
    ///         }
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let context = collectionfs::Context::builder().resolver("reports", Reports).build()?;
    /// assert_eq!(context.collection(Some("reports:"))?[1].text()?, "slow work on 2026");
    /// # Ok::<(), collectionfs::Error>(())
    /// ```
    pub fn add_stamped<B: Into<Vec<u8>>>(
        &mut self,
        name: &str,
        stamp: impl fmt::Display,
        read: impl Fn() -> Result<B> + Send + Sync + 'static,
    ) -> Result<()> {
        let position = self.names.len();
        self.add_bytes(name, [])?;
        if self.names.len() > position {
            let source = StampedSource::new(&stamp.to_string(), move || read().map(Into::into));
            self.stamped.insert(position, Origin::Other(Arc::new(source)));
        }
        Ok(())
    }

    pub(crate) fn add_url(&mut self, name: &[u8], url: &Url) -> Result<()> {
        match self.add_if_selected(name)? {
            true => self.backlog.push_uri(url, self.request.scan.limits.min_free),
            false => Ok(()),
        }
    }

    /// Adds a name if the options admit its last part, and returns whether they did.
    fn add_if_selected(&mut self, name: &[u8]) -> Result<bool> {
        let is_selected = self.admits(last_part(name), name)?;
        if is_selected {
            self.add(name)?;
        }
        Ok(is_selected)
    }

    /// Records that the members come from this catalog or archive.
    pub(crate) fn comes_from(&mut self, container: &Container) {
        let resolved = &mut self.resolved;
        resolved.public = container.is_public();
        resolved.silent = container.download.is_some();
        resolved.home =
            container.dependency.as_ref().and_then(|dependency| dependency.path.parent()).map(PathBuf::from);
        resolved.dependencies.extend(container.dependency.clone());
    }

    /// Ends a listing whose members were added as URIs or inline bytes.
    pub(crate) fn finish_listed_by(&mut self, lister: Lister) {
        let (backlog, public) = (std::mem::take(&mut self.backlog), self.resolved.public);
        let (scan, stamped) = (self.request.scan.clone(), std::mem::take(&mut self.stamped));
        self.finish(move |position, _| {
            if let Some(origin) = stamped.get(&position) {
                return Ok(origin.clone());
            }
            Ok(match backlog.get(position)? {
                BacklogRecord::Uri(url) => scan.entry(&url, &lister).origin,
                BacklogRecord::Bytes(content) => Origin::Other(Arc::new(Inline { content, public })),
            })
        });
    }

    /// Ends the listing. `origins` makes a member's origin from its position and name.
    pub(crate) fn finish(&mut self, origins: impl Fn(usize, &Name) -> Result<Origin> + Send + Sync + 'static) {
        self.resolved.entries = Entries::new(std::mem::take(&mut self.names), origins);
    }

    /// Whether the options admit the member at `path`: `select` must match `selected_by`, which is `path` or its last
    /// part, and `exclude` must match neither that nor any part of `path`.
    pub(crate) fn admits(&mut self, selected_by: &[u8], path: &[u8]) -> Result<bool> {
        if self.excludes_part_of(path)? || selected_by.contains(&b'/') && self.excludes(selected_by)? {
            return Ok(false);
        }
        let is_selected = self.request.options().selects(selected_by)?;
        if !is_selected {
            self.unmatched.unselected.get_or_insert_with(|| selected_by.into());
        }
        Ok(is_selected)
    }

    /// Whether `exclude` matches any part of `path`.
    pub(crate) fn excludes_part_of(&mut self, path: &[u8]) -> Result<bool> {
        path.split(|&byte| byte == b'/').try_fold(false, |before, part| Ok(before || self.excludes(part)?))
    }

    /// Whether `exclude` matches `name`. The first match is kept as an example for a warning.
    pub(crate) fn excludes(&mut self, name: &[u8]) -> Result<bool> {
        let is_excluded = self.request.options().excludes(name)?;
        if is_excluded {
            self.unmatched.excluded.get_or_insert_with(|| name.into());
        }
        Ok(is_excluded)
    }

    /// Records something that is left out though a user might expect it as a member.
    pub(crate) fn skip(&mut self, name: &[u8], place: String, reason: &str) {
        self.resolved.skipped.push((name.into(), Diagnostic::error(format_args!("skipped: {reason}")).in_file(place)));
    }

    /// Records a warning that is about no member in particular.
    pub(crate) fn warn(&mut self, message: String) {
        self.resolved.warnings.push(Diagnostic::warning(message));
    }

    /// Adds the name of a member that the options admit, unless that would pass a limit.
    pub(crate) fn add(&mut self, name: &[u8]) -> Result<()> {
        let limits = &self.request.scan.limits;
        limits.check_members(self.names.len() + 1)?;
        let depth = name.iter().filter(|&&byte| byte == b'/').count();
        limits.check_directory_depth(depth).map_err(|error| error.at(show(name)))?;
        self.names.push(name);
        Ok(())
    }
}
