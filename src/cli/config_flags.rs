//! Loading the configuration as `--config`, `--base`, `--allow`, `--map` and `-o` ask.

use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result, cause};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_common::uri::redact;
use collectionfs_xml::LocalCopies;

use super::arguments::{AnyPlace, ConfigFlags, InConfiguredMount, uri_text};
use crate::collection::stores::StoreAddress;
use crate::config::{Config, Sources, base_url, directory_url};
use crate::daemon::table::canonical;
use crate::resolve::Environment;

fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).cannot("find", path)
}

pub fn no_mountpoint() -> Error {
    Error::usage("there is no mount point; give one, or set `mountpoint` in the configuration")
}

impl InConfiguredMount {
    /// The mount point that was given, or else that of the configuration.
    pub fn mountpoint(self) -> Result<PathBuf> {
        let config = Config::load(&ConfigFlags { config: self.config, ..ConfigFlags::default() }.sources()?)?;
        self.mountpoint.or(config.mountpoint).ok_or_else(no_mountpoint)
    }
}

impl AnyPlace {
    /// The store that `--store` or else the configuration names, for a command that was given no path.
    pub fn given_store(&self) -> Result<Option<StoreAddress>> {
        let configured = || Ok(Config::load(&self.config_flags.sources()?)?.store);
        let path: Result<_> = self.store.clone().map_or_else(configured, |store| Ok(Some(store)));
        Ok(path?.as_deref().map(StoreAddress::given))
    }
}

impl ConfigFlags {
    /// What the configuration is loaded from. Its paths are absolute, since a daemon leaves the working directory.
    pub fn sources(&self) -> Result<Sources> {
        let here = std::env::current_dir().ok().map(|directory| directory_url(&directory)).transpose()?;
        let allowed = |directory: &PathBuf| match directory.is_dir() {
            true => absolute(directory),
            false => Err(Error::usage(format!("--allow {}: there is no such directory", show_path(directory)))),
        };
        Ok(Sources {
            schemes: Vec::new(),
            file: self.config.as_deref().map(absolute).transpose()?,
            base: self.base.as_ref().map(|base| base_url(&uri_text(base), here.as_ref())).transpose()?,
            fallback_base: here,
            allow: self.allow.iter().map(allowed).collect::<Result<_>>()?,
            copies: self.copies()?,
            overrides: self.options.given.clone(),
        })
    }

    fn copies(&self) -> Result<LocalCopies> {
        let mut copies = LocalCopies::default();
        for entry in &self.map {
            let invalid = |why: &str| Error::usage(format!("--map {}: {why}", redact(entry)));
            // A URL has an `=` of its own only in its query.
            let parts = if entry.contains('?') { entry.rsplit_once('=') } else { entry.split_once('=') };
            let (url, path) = parts.ok_or_else(|| invalid("write it as URL=PATH"))?;
            let path = std::fs::metadata(path)
                .and_then(|_| std::path::absolute(path))
                .map_err(|error| invalid(&cause(&error)))?;
            copies.map(url, &path).map_err(|error| invalid(error.message()))?;
        }
        Ok(copies)
    }

    /// The configuration and environment for a command that mounts nothing. The configured mount point and the
    /// store are excluded, so that the command sees the same members as a mount would.
    pub fn load(&self) -> Result<(Config, Environment)> {
        self.load_with_store(None)
    }

    /// [`ConfigFlags::load`], with a `--store` that wins over the configuration's.
    pub fn load_with_store(&self, store: Option<&Path>) -> Result<(Config, Environment)> {
        let mut config = Config::load(&self.sources()?)?;
        config.store = store.map(absolute).transpose()?.or(config.store);
        let mountpoint = config.mountpoint.as_deref().map(canonical).transpose()?;
        let store = config.store.as_deref().map(StoreAddress::given).or_else(|| StoreAddress::default_store().ok());
        let store = store.map(|store| ExcludedPaths::default().trace(&store.directory).target);
        let environment = crate::collection::environment(
            &config,
            ExcludedPaths { closed: mountpoint.into_iter().chain(store).collect() },
            false,
        );
        Ok((config, environment))
    }
}
