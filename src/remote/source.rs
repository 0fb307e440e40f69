//! A remote's snapshot as a source like any other, for a collection that has options.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::encode_path;
use parking_lot::Mutex;
use url::Url;

use super::address::Remote;
use super::cache::ExtentCache;
use super::read_stats::ReadStats;
use super::reader::RemoteReader;
use crate::resolve::{Body, Environment, FileTree, Listing, Name, Origin, Request, Resolver, Source};
use crate::snapshot::path::split;
use crate::snapshot::{DocumentReader, Member, Snapshot};
use crate::uri::{CollectionUri, Options};

/// Whether a collection is a remote's snapshot as it was pushed, which can be served without a capture.
pub fn is_served_as_pushed(uri: &CollectionUri, environment: &Environment) -> bool {
    super::address::is_remote(uri.source.as_str())
        && !environment.resolvers.contains_key(uri.source.scheme())
        && uri.options == Options { stable: uri.options.stable, recurse: uri.options.recurse, ..Options::default() }
}

/// The environment with a resolver of `snapshot+` URIs, which keeps what it fetches in `cache` and counts it in `stats`.
pub fn with_remote_resolver(environment: Environment, cache: Arc<ExtentCache>, stats: ReadStats) -> Environment {
    let own = Environment { remotes: None, ..environment.clone() };
    let resolver = RemoteResolver { environment: own, cache, stats: stats.into(), readers: Mutex::default() };
    Environment { remotes: Some(Arc::new(resolver)), ..environment }
}

struct RemoteResolver {
    environment: Environment,
    cache: Arc<ExtentCache>,
    stats: Arc<ReadStats>,
    /// A reader for each URI. They are kept so that a later scan fetches little.
    readers: Mutex<HashMap<Url, Arc<RemoteReader>>>,
}

impl Resolver for RemoteResolver {
    fn resolve(&self, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        let environment = &self.environment;
        let (remote, name) = Remote::of_snapshot(request.url(), environment)?;
        let new = || Arc::new(RemoteReader::new(remote, self.cache.clone(), self.stats.clone()));
        let reader = self.readers.lock().entry(request.url().clone()).or_insert_with(new).clone();
        let (snapshot, public) =
            (reader.open(&name, None, environment)?, !environment.shared || reader.is_public(&name, environment)?);
        (listing.resolved.hierarchical, listing.resolved.silent, listing.resolved.public) = (true, true, public);
        let mut rows = Vec::new();
        for member in snapshot.members() {
            let member = member?;
            if listing.admits(split(member.path()).1, member.path())? {
                listing.add(member.path())?;
                rows.push(member.cell.position);
            }
        }
        let top = format!("{}/{}/", reader.remote().shown(), encode_path(name.as_bytes()));
        let tree = Arc::new(RemoteTree { snapshot, top, public });
        listing.finish(move |position, _| {
            let member = tree.snapshot.members_in(rows[position]..rows[position] + 1).next();
            Ok(Origin::Other(tree.clone().file(member.ok_or_else(|| Error::other("a member has gone"))??)))
        });
        Ok(())
    }
}

/// A remote's snapshot as a tree of files, in which a member finds its DTDs and includes.
struct RemoteTree {
    snapshot: Snapshot,
    /// The snapshot's URI, which ends in a slash.
    top: String,
    /// Whether other users could have read the snapshot themselves.
    public: bool,
}

impl RemoteTree {
    fn file(self: Arc<Self>, member: Member) -> Arc<dyn Source> {
        Arc::new(RemoteMember { tree: self, member })
    }
}

impl FileTree for RemoteTree {
    fn uri_of(&self, path: &[u8]) -> String {
        format!("{}{}", self.top, encode_path(path))
    }

    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>> {
        Ok(self.snapshot.find_member(path)?.map(|member| self.file(member)))
    }
}

/// One member, as a source for a capture.
struct RemoteMember {
    tree: Arc<RemoteTree>,
    member: Member,
}

impl Source for RemoteMember {
    fn uri(&self) -> Option<&str> {
        None
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let (RemoteTree { snapshot, public, .. }, document) = (&*self.tree, &self.member.document);
        let version = format!("{:x} {public}", document.identity(b"").0);
        Ok((has != Some(&version)).then(|| Body {
            reader: Box::new(DocumentReader::new(snapshot.store().clone(), document.clone())),
            version: Some(version),
            media_type: Some(document.media.media_type.to_string()),
            modified: Some(document.modified),
            executable: document.access.mode & 0o100 != 0,
            container: None,
            public: *public,
        }))
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(Some((self.tree.clone(), self.member.path().into())))
    }
}
