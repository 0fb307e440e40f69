//! What a mount is made from.

use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::text::show_path;

use super::own_mount::OwnMount;
use crate::collection::{Collection, Registry};
use crate::config::Sources;

/// The collections that a mount serves, and where and how it is mounted.
#[derive(Clone)]
pub struct Setup {
    pub registry: Arc<Registry>,
    /// The one collection that is served at the mount point itself. With `None`, each collection is a subdirectory.
    pub only: Option<Arc<Collection>>,
    /// The canonical path at the time of mounting. `OwnMount::point` follows later renames.
    pub mountpoint: PathBuf,
    /// What `reload` reads the configuration from. With `None`, no command can change the collections.
    pub sources: Option<Sources>,
    /// Forbids running members as programs.
    pub no_exec: bool,
}

impl Setup {
    /// The collections that the mount shows.
    pub(super) fn collections(&self) -> Vec<Arc<Collection>> {
        self.only.clone().map_or_else(|| self.registry.collections(), |only| vec![only])
    }

    /// The mount point, as messages show it.
    pub(super) fn shown_point(&self, mount: Option<&OwnMount>) -> String {
        show_path(&mount.map_or_else(|| self.mountpoint.clone(), OwnMount::point))
    }

    /// Warnings about pins that the user may expect in this mount, but that are under another name or mount point.
    pub(super) fn stray_pins(&self) -> Vec<String> {
        self.registry.stray_pins(self.only.as_ref())
    }
}
