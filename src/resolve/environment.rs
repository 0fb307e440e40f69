//! The settings that every collection is resolved under.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::limits::Limits;
use collectionfs_transport::http::HostHeaders;
use collectionfs_xml::LocalCopies;
use url::Url;

use super::listing::resolver::Resolver;

/// The settings that all collections of a mount or a context share.
#[derive(Clone, Default)]
pub struct Environment {
    pub base: Option<Url>,
    pub limits: Limits,
    pub excluded_paths: ExcludedPaths,
    /// Further directories that DTDs, includes and schemas may load from.
    pub allow: Vec<PathBuf>,
    pub copies: LocalCopies,
    /// Custom resolvers by scheme. One of these wins over a built-in source with the same scheme.
    pub resolvers: BTreeMap<String, Arc<dyn Resolver>>,
    /// The resolver of the `snapshot+` schemes. It is passed in because `remote` is a higher layer than this one.
    pub remotes: Option<Arc<dyn Resolver>>,
    pub headers: HostHeaders,
    /// Other users can enter the mount.
    pub shared: bool,
}
