//! `mount`: turns the arguments into a plan, and starts a daemon with it.

use std::path::PathBuf;

use collectionfs_common::error::Result;

use super::arguments::{MountArguments, uri_text};
use super::config_flags::no_mountpoint;
use super::progress::Bar;
use crate::config::Config;
use crate::daemon::program::service::{self, Manner, Plan};

/// Returns the exit code.
pub fn mount(arguments: MountArguments) -> Result<u8> {
    let MountArguments { first, second, config_flags, foreground, store, allow_other, supervise, no_exec } = arguments;
    let sources = config_flags.sources()?;
    let config = Config::load(&sources)?;
    let (uri, mountpoint) = match (first, second) {
        (Some(uri), Some(mountpoint)) => (Some(uri_text(&uri)), Some(mountpoint)),
        (mountpoint, _) => (None, mountpoint.map(PathBuf::from).or(config.mountpoint.clone())),
    };
    let mountpoint = mountpoint.ok_or_else(no_mountpoint)?;
    if let Some(uri) = &uri {
        let (name, definition) = config.select(Some(uri))?;
        definition.uri.map_err(|error| error.at(name))?;
    } else {
        let invalid =
            config.collections.iter().filter_map(|(name, definition)| Some(definition.uri.clone().err()?.at(name)));
        invalid.for_each(|error| log::warn!("{error}"));
    }
    let store = store.or(config.store.clone());
    let mut bar = Bar::default();
    let manner = Manner { foreground, supervise: supervise || config.supervise };
    let plan = Plan { sources, config, uri, store, allow_other, no_exec };
    service::run(plan, &mountpoint, manner, |progress| bar.show(progress))
}
