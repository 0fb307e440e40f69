//! Building a context.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::one_line;
use collectionfs_common::uri::is_scheme;

use super::context::Context;
use super::engine::Engine;
use crate::collection::stores::StoreAddress;
use crate::collection::{Registry, environment};
use crate::config::{Config, Definition, Sources, base_url, check_name, no_such_collection};
use crate::resolve::Resolver;

/// Says what a [`Context`] has. Mistakes are reported by [`build`](Self::build).
#[derive(Default)]
#[must_use]
pub struct ContextBuilder {
    config_file: Option<PathBuf>,
    base: Option<String>,
    default: Option<String>,
    collections: Vec<(String, String)>,
    aliases: Vec<(String, String)>,
    resolvers: Vec<(String, Arc<dyn Resolver>)>,
    allow: Vec<PathBuf>,
    store: Option<PathBuf>,
    uses_default_store: bool,
}

impl Context {
    /// Starts to build a context.
    pub fn builder() -> ContextBuilder {
        ContextBuilder::default()
    }
}

impl ContextBuilder {
    /// Starts from a configuration file: its base, collections, resolvers, hosts and limits.
    /// Its `store` and `mountpoint` are a daemon's, and are not used. The other methods win over it.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.config_file = Some(path.into());
        self
    }

    /// Sets the absolute URI or path that relative URIs resolve against.
    /// Without one they fail: the working directory is never used.
    pub fn base_uri(mut self, uri: impl Into<String>) -> Self {
        self.base = Some(uri.into());
        self
    }

    /// Sets the collection that `None` stands for, by its name, alias or URI.
    pub fn default_collection(mut self, uri: impl Into<String>) -> Self {
        self.default = Some(uri.into());
        self
    }

    /// Registers a collection. Its name then serves as a URI, and is its directory in a mount.
    pub fn collection(mut self, name: impl Into<String>, uri: impl Into<String>) -> Self {
        self.collections.push((name.into(), uri.into()));
        self
    }

    /// Makes an identifier, such as `http://example.org/plays`, stand for the registered
    /// collection `name`. The identifier is never fetched.
    pub fn alias(mut self, identifier: impl Into<String>, name: impl Into<String>) -> Self {
        self.aliases.push((identifier.into(), name.into()));
        self
    }

    /// Serves the collection URIs of a scheme with `resolver`.
    pub fn resolver(mut self, scheme: impl Into<String>, resolver: impl Resolver + 'static) -> Self {
        self.resolvers.push((scheme.into(), Arc::new(resolver)));
        self
    }

    /// Lets DTDs, includes and schemas load from a further directory.
    pub fn allow(mut self, directory: impl Into<PathBuf>) -> Self {
        self.allow.push(directory.into());
        self
    }

    /// Keeps the store in this directory, so that a later context reads only what has changed and
    /// finds its pins. Any number of contexts, mounts and commands can use a store at once.
    /// Otherwise it is a temporary directory that goes with the context.
    pub fn store(mut self, directory: impl Into<PathBuf>) -> Self {
        self.store = Some(directory.into());
        self
    }

    /// Uses the store that the `collectionfs` program uses by default, so that equal content is kept only once. All
    /// contexts that do so share their pins. A directory that is given to [`store`](Self::store) wins over this.
    pub fn default_store(mut self) -> Self {
        self.uses_default_store = true;
        self
    }

    /// Makes the context. No collection is read until it is asked for.
    ///
    /// # Errors
    ///
    /// An invalid URI, name or configuration, or a store that cannot be opened.
    pub fn build(self) -> Result<Context> {
        let config = self.config()?;
        let (address, temporary) = match self.store {
            Some(directory) => (StoreAddress::given(&directory), None),
            None if self.uses_default_store => (StoreAddress::default_store()?, None),
            None => {
                let temporary = tempfile::Builder::new()
                    .prefix("collectionfs-")
                    .tempdir()
                    .cannot("make a store in", &std::env::temp_dir())?;
                (StoreAddress::given(temporary.path()), Some(temporary))
            }
        };
        let store = address.open(&mut || ())?;
        let mut environment = environment(&config, ExcludedPaths { closed: vec![store.directory().into()] }, false);
        for (scheme, resolver) in self.resolvers {
            if !is_scheme(&scheme) {
                return Err(Error::usage(format!(
                    "`{}` is not a URI scheme; give one such as `db`, without the colon",
                    one_line(&scheme)
                )));
            }
            environment.resolvers.insert(scheme.to_ascii_lowercase(), resolver);
        }
        Ok(Context(Engine::new(Registry::new(store, &address.scope, config, environment)?, temporary)))
    }

    fn config(&self) -> Result<Config> {
        let absolute = |path: &PathBuf| std::path::absolute(path).cannot("find", path);
        let mut config = Config::load(&Sources {
            file: self.config_file.as_ref().map(absolute).transpose()?,
            base: self.base.as_ref().map(|base| base_url(base, None)).transpose()?,
            allow: self.allow.iter().map(absolute).collect::<Result<_>>()?,
            schemes: self.resolvers.iter().map(|(scheme, _)| scheme.clone()).collect(),
            ..Sources::default()
        })?;
        for (name, uri) in &self.collections {
            check_name(name)?;
            let uri = config.parse_uri(uri).and_then(|uri| config.filters.bind(uri));
            let uri = uri.map_err(|error| error.at(name))?;
            config.collections.insert(name.clone(), Definition::new(Ok(uri)));
        }
        for (identifier, name) in &self.aliases {
            let unknown = Error::usage(no_such_collection(name, config.collections.keys()));
            config.collections.get_mut(name).ok_or(unknown)?.aliases.push(identifier.clone());
        }
        if let Some(default) = &self.default {
            config.default = Some(config.find(default).map_or(default.as_str(), |(name, _)| name).to_owned());
        }
        config.make_all_stable();
        Ok(config)
    }
}

/// Shows no URI, since one may hold credentials.
impl fmt::Debug for ContextBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContextBuilder")
            .field("config_file", &self.config_file)
            .field("collections", &self.collections.iter().map(|(name, _)| name).collect::<Vec<_>>())
            .field("resolvers", &self.resolvers.iter().map(|(scheme, _)| scheme).collect::<Vec<_>>())
            .field("allow", &self.allow)
            .field("store", &self.store)
            .finish_non_exhaustive()
    }
}
