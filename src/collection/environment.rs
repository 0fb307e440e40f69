//! From a configuration to the environment that its collections are resolved in.

use std::sync::Arc;

use collectionfs_common::files::ExcludedPaths;

use crate::config::Config;
use crate::remote::{ReadStats, with_remote_resolver};
use crate::resolve::{Environment, Resolver};

/// The environment in which a configuration's collections are resolved. `shared` says that other users can enter.
pub fn environment(config: &Config, excluded_paths: ExcludedPaths, shared: bool) -> Environment {
    let resolvers =
        config.resolvers.iter().map(|(scheme, it)| (scheme.clone(), Arc::new(it.clone()) as Arc<dyn Resolver>));
    let environment = Environment {
        base: config.base.clone(),
        limits: config.limits.clone(),
        allow: config.allow.clone(),
        copies: config.copies.clone(),
        headers: config.headers.clone(),
        resolvers: resolvers.collect(),
        remotes: None,
        excluded_paths,
        shared,
    };
    with_remote_resolver(environment, Arc::default(), ReadStats::default())
}
