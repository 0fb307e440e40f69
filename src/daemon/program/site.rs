//! The two directories that a daemon needs: its mount point and its store.
//!
//! A `run` is given no mount point. It takes one that is named after its store and scope, so that `$COLLECTION` is the
//! same from run to run.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_store::{Locks, Store};

use super::run_mounts;
use crate::collection::Registry;
use crate::collection::stores::{self, StoreAddress};
use crate::daemon::mountpoint::Mountpoint;
use crate::daemon::table;

/// A daemon's mount point and open store.
pub struct Site {
    pub mountpoint: Mountpoint,
    pub address: StoreAddress,
    pub store: Arc<Store>,
    /// Whether this daemon made the store, and so removes it if mounting fails.
    store_is_new: bool,
    /// The store's size when it was opened.
    size_at_first: u64,
    /// Directories that no source may lead into.
    pub closed: Vec<PathBuf>,
    /// For the private mount of a `run`: the lock that keeps other runs from its mount point.
    private: Option<Locks>,
}

impl Site {
    /// The site of a `mount`. `on_step` is called now and then while the store is upgraded.
    pub fn at(mountpoint: &Path, store: Option<&Path>, on_step: &mut dyn FnMut()) -> Result<Self> {
        let mountpoint = Mountpoint::prepare(mountpoint)?;
        let address =
            store.map_or_else(|| StoreAddress::of_mount(&mountpoint.path()), |it| Ok(StoreAddress::given(it)))?;
        let (excluded_paths, store) = (ExcludedPaths { closed: vec![mountpoint.path()] }, &address.directory);
        if excluded_paths.trace(&std::path::absolute(store).cannot("find", store)?).excluded {
            return Err(Error::usage(format!(
                "the store {} would be hidden by the mount; give --store a directory outside it",
                show_path(store)
            )));
        }
        let store_is_new = store.symlink_metadata().is_err();
        let store = address.open(on_step)?;
        Ok(Self::new(mountpoint, address, store, store_is_new))
    }

    /// The site of a `run`. If another run has the usual mount point, it takes the first free one with a number.
    pub fn private(address: StoreAddress) -> Result<Self> {
        let (parent, store_is_new) = (run_mounts::directory()?, address.directory.symlink_metadata().is_err());
        run_mounts::clear_dead();
        let store = address.open(&mut || ())?;
        let canonical = StoreAddress { directory: store.directory().into(), ..address.clone() };
        let (usual, mut number) = (stores::name_for(&canonical.path().join("run")), 0);
        loop {
            let name = if number == 0 { usual.clone() } else { format!("{usual}.{number}") };
            number += 1;
            let Some(lock) = store.try_lock(&format!("mount point {name}"))? else { continue };
            // An earlier release takes no such lock.
            if table::at(&parent.join(&name))?.is_none() {
                let mut site = Self::new(Mountpoint::prepare(&parent.join(name))?, address, store, store_is_new);
                site.closed.push(parent);
                return Ok(Self { private: Some(lock), ..site });
            }
        }
    }

    fn new(mountpoint: Mountpoint, address: StoreAddress, store: Arc<Store>, store_is_new: bool) -> Self {
        let (closed, size_at_first) = (vec![mountpoint.path(), store.directory().into()], store.size());
        let address = StoreAddress { directory: store.directory().into(), ..address };
        Self { mountpoint, address, store, store_is_new, size_at_first, closed, private: None }
    }

    pub fn is_private(&self) -> bool {
        self.private.is_some()
    }

    /// Keeps the mount point's directory, and records the mount so that commands find its pins after the unmount.
    pub fn note_mounted(&mut self) {
        self.mountpoint.keep();
        if !self.is_private() {
            self.address.link();
        }
    }

    /// After a failure to mount: removes the store if this daemon made it and nobody uses it, or else frees its garbage.
    pub fn abandon(&self, registry: &Registry) {
        if !(self.store_is_new && self.store.remove_if_unused().unwrap_or(false)) {
            registry.tidy();
        }
    }

    /// Removes the mount point of a `run`, and frees garbage, since the run may have ended before the gc thread ran.
    pub fn tidy(&self, registry: &Registry) {
        let _ = fs::remove_dir(self.mountpoint.path());
        if self.store.size() > self.size_at_first {
            registry.tidy();
        }
    }
}
