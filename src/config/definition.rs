//! What a configuration or a command line says about one collection.

use std::time::Duration;

use collectionfs_common::error::Result;
use url::Url;

use super::filters::Filters;
use super::resolvers::ResolverCommand;
use crate::uri::{CollectionUri, Override};

/// One collection's URI, options and settings.
#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    /// An invalid URI or option fails its own collection, and no other.
    pub uri: Result<CollectionUri>,
    pub aliases: Vec<String>,
    pub preload: bool,
    /// The `snapshot` option, which applies even if the URI is invalid.
    pub snapshot: Option<String>,
    /// Poll this often instead of watching.
    pub poll: Option<Duration>,
    /// The command that serves the URI's scheme. It is kept here so that a changed command counts as a changed
    /// collection.
    pub resolver: Option<ResolverCommand>,
}

impl Definition {
    pub fn new(uri: Result<CollectionUri>) -> Self {
        let snapshot = uri.as_ref().ok().and_then(|uri| uri.options.snapshot.clone());
        Self { uri, aliases: Vec::new(), preload: false, snapshot, poll: None, resolver: None }
    }

    /// Applies options that win over the collection's own, and gives its `filter` the configured command.
    pub(super) fn apply(&mut self, overrides: &[Override], base: Option<&Url>, filters: &Filters) {
        self.uri = self.uri.clone().and_then(|uri| filters.bind(uri.with_overrides(overrides, base)?));
        if let Ok(uri) = &self.uri {
            self.snapshot.clone_from(&uri.options.snapshot);
        }
    }

    pub(super) fn make_stable(&mut self) {
        self.uri.iter_mut().for_each(|uri| uri.options.stable = Some(true));
    }

    /// Whether a snapshot that was taken for one definition also serves the other.
    pub fn gives_the_same_as(&self, other: &Self) -> bool {
        matches!((&self.uri, &other.uri), (Ok(ours), Ok(theirs)) if ours.means_the_same_as(theirs))
            && (&self.snapshot, self.poll, &self.resolver) == (&other.snapshot, other.poll, &other.resolver)
    }
}
