//! The two directories that a daemon needs: its mount point and its store.
//!
//! A `run` is given neither. It takes its source's store, or an annex of that if it is in use, and
//! a mount point that is named after the store, so that `$COLLECTION` is the same from run to run.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_store::{PIN, Store, Thoroughness};

use super::run_mounts;
use super::turn::Turn;
use crate::collection::{drop_unpinned, stores};
use crate::daemon::mountpoint::Mountpoint;

/// A daemon's mount point and open store.
pub struct Site {
    pub mountpoint: Mountpoint,
    pub store: Arc<Store>,
    /// Whether this daemon made the store, and so removes it if mounting fails.
    pub store_is_new: bool,
    /// Directories that no source may lead into.
    pub closed: Vec<PathBuf>,
    /// Whether this is the private mount of a `run`.
    pub is_private: bool,
    /// Other runs wait for this to be dropped, so that they can start from this one's snapshot.
    pub turn: Option<Turn>,
    /// The store's size when it was opened.
    size_at_first: u64,
}

impl Site {
    /// The site of a `mount`. `on_step` is called now and then while the store is upgraded.
    pub fn at(mountpoint: &Path, store: Option<&Path>, on_step: &mut dyn FnMut()) -> Result<Self> {
        let mountpoint = Mountpoint::prepare(mountpoint)?;
        let store = store.map_or_else(|| stores::default_for(&mountpoint.path()), |store| Ok(store.into()))?;
        let excluded_paths = ExcludedPaths { closed: vec![mountpoint.path()] };
        if excluded_paths.trace(&std::path::absolute(&store).cannot("find", &store)?).excluded {
            return Err(Error::usage(format!(
                "the store {} would be hidden by the mount; give --store a directory outside it",
                show_path(&store)
            )));
        }
        let store_is_new = store.symlink_metadata().is_err();
        Ok(Self { store_is_new, ..Self::new(mountpoint, crate::upgrade::open_store(&store, on_step)?) })
    }

    /// The site of a `run`: the store that `turn` is for or else its first free annex, and a mount point named
    /// after that.
    pub fn private(turn: Turn) -> Result<Self> {
        let parent = run_mounts::directory()?;
        run_mounts::clear_dead();
        let mut number = 0;
        let store = loop {
            let directory = if number == 0 { turn.store.clone() } else { stores::annex(&turn.store, number) };
            match (!Store::is_in_use(&directory)).then(|| crate::upgrade::open_store(&directory, &mut || ())) {
                // Another process may have opened the store since the check. The next annex is then tried.
                Some(opened) if opened.is_ok() || !Store::is_in_use(&directory) => break opened?,
                _ => number += 1,
            }
        };
        let name =
            stores::name_for(&turn.store.join("run")) + &if number == 0 { String::new() } else { format!(".{number}") };
        let mut site = Self::new(Mountpoint::prepare(&parent.join(name))?, store);
        site.closed.extend([parent, turn.store.clone()]);
        let (store_is_new, turn) = (turn.store_is_new && number == 0, (number == 0).then_some(turn));
        Ok(Self { store_is_new, is_private: true, turn, ..site })
    }

    fn new(mountpoint: Mountpoint, store: Arc<Store>) -> Self {
        let (closed, size_at_first) = (vec![mountpoint.path(), store.directory().into()], store.size());
        Self { mountpoint, store, store_is_new: false, closed, is_private: false, turn: None, size_at_first }
    }

    /// Removes what a mount that failed has stored.
    pub fn abandon(&self) {
        // The anchor is used since another daemon's store may be at the old path by now.
        let anchor = self.store.anchor();
        let turn = self.store_is_new.then(|| Turn::if_free(anchor)).flatten();
        if self.store_is_new && (turn.is_some() || self.turn.is_some()) && self.has_nothing_of_others() {
            // The first call empties the directory, and the second removes it.
            let _ = fs::remove_dir_all(anchor.join("."));
            let _ = fs::read_link(anchor).and_then(fs::remove_dir);
        } else {
            let _ = self.store.collect_garbage(Thoroughness::Economical);
        }
    }

    /// Whether no `run` has made an annex or a pin in the store since this daemon found it missing.
    fn has_nothing_of_others(&self) -> bool {
        !stores::has_annexes(self.store.anchor())
            && self.store.root_names().is_ok_and(|roots| !roots.iter().any(|root| root.starts_with(PIN)))
    }

    /// Removes the mount point of a `run`, and frees garbage, since the run may have ended before the gc thread ran.
    pub fn tidy(&self) -> Result<()> {
        let _ = fs::remove_dir(self.mountpoint.path());
        if stores::main_store(self.store.directory()).is_some() {
            // The next run here starts from the main store again.
            drop_unpinned(&self.store, &[])?;
            self.store.drop_packs_if_rootless()?;
        }
        if self.store.size() > self.size_at_first {
            self.store.collect_garbage(Thoroughness::Economical)?;
        }
        Ok(())
    }
}
