//! Pins: snapshots that are kept under a name, across restarts.

use std::collections::BTreeSet;
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_store::PIN;

use super::shared::Warn;
use super::state::Collection;
use crate::config::check_name;
use crate::snapshot::Snapshot;

pub const CURRENT: &str = "current";

impl Collection {
    fn pin_root(&self, name: &str) -> String {
        format!("{PIN}{}.{name}", self.key)
    }

    pub fn pin_names(&self) -> Result<BTreeSet<String>> {
        let (roots, prefix) = (self.shared.store.root_names()?, self.pin_root(""));
        Ok(roots.iter().filter_map(|root| root.strip_prefix(&prefix)).map(str::to_owned).collect())
    }

    pub fn no_such_pin(&self, name: &str) -> Error {
        let hint = suggestion(name, self.pin_names().unwrap_or_default().iter().map(String::as_str));
        Error::unavailable(format!("there is no pin `{}`{hint}", one_line(name)))
    }

    /// The snapshot of a pin. Its root is read once, and none of its pages.
    pub fn pinned(&self, name: &str) -> Result<Option<Arc<Snapshot>>> {
        if let Some(loaded) = self.state.lock().pins.get(name) {
            return Ok(Some(loaded.clone()));
        }
        let _not_while_unpinning = self.pinning.lock();
        self.load_pin(name)
    }

    fn load_pin(&self, name: &str) -> Result<Option<Arc<Snapshot>>> {
        let load = || Snapshot::load(&self.shared.store, &self.pin_root(name), self.shared.environment().shared);
        let loaded = check_name(name).map_or(Ok(None), |()| load())?;
        Ok(loaded.map(|loaded| self.state.lock().pins.entry(name.to_owned()).or_insert(Arc::new(loaded)).clone()))
    }

    /// Keeps `snapshot` under `name`, durably.
    pub fn pin(&self, name: &str, snapshot: &Snapshot, warn: Warn<'_>) -> Result<Hash> {
        check_name(name)?;
        if name == CURRENT || Hash::from_hex(name).is_ok() {
            return Err(Error::usage(format!("`{name}` already means a snapshot; give the pin another name")));
        }
        let pinned = self.shared.remote_cache.making_way(|| self.pin_snapshot(name, snapshot, warn));
        pinned.inspect(|_| self.announce_kept()).map_err(|error| error.at(&self.name))
    }

    fn pin_snapshot(&self, name: &str, snapshot: &Snapshot, warn: Warn<'_>) -> Result<Hash> {
        if !snapshot.is_copied() {
            return Err(Error::unstable("`copy=no` keeps no bytes, so its snapshots cannot be pinned"));
        }
        let (id, batch) = (snapshot.id()?, self.shared.store.batch(self.shared.min_free()));
        // Fetching takes long, so it is done before the lock, but not for a name that is taken.
        let needs_fetching = snapshot.is_remote() && self.pinned(name)?.is_none();
        let fetched =
            needs_fetching.then(|| snapshot.fetched_into(&batch, self.shared.environment().shared)).transpose()?;
        batch.commit()?;
        let snapshot = fetched.as_ref().unwrap_or(snapshot).for_pin()?;
        let _one_at_a_time = self.pinning.lock();
        match self.load_pin(name)? {
            Some(pinned) if pinned.id()? == id => {
                if !pinned.has_the_attributes_of(&snapshot)? {
                    let fix = "unpin it first to replace them";
                    warn(format!(
                        "the pin `{name}` has these bytes already, and keeps its own times and execute bits; {fix}"
                    ));
                }
                return Ok(id);
            }
            Some(pinned) => {
                return Err(Error::other(format!("the pin `{name}` keeps {}; unpin it first", pinned.id()?)));
            }
            None if snapshot.is_remote() => {
                return Err(Error::other(format!("the pin `{name}` has just gone; pin again")));
            }
            None => {}
        }
        snapshot.check_whole()?;
        snapshot.save(&self.pin_root(name), self.owner().as_ref(), self.shared.min_free())?;
        self.state.lock().pins.insert(name.to_owned(), Arc::new(snapshot));
        Ok(id)
    }

    pub fn unpin(&self, name: &str) -> Result<()> {
        if self.definition().snapshot.as_deref() == Some(name) {
            let name = format!("{}: it serves the pin `{name}`", self.name);
            return Err(Error::other(format!("{name}; change its `snapshot` option first")));
        }
        let one_at_a_time = self.pinning.lock();
        if check_name(name).is_err() || !self.shared.store.remove_root(&self.pin_root(name))? {
            return Err(self.no_such_pin(name).at(&self.name));
        }
        self.state.lock().pins.remove(name);
        drop(one_at_a_time);
        self.announce_kept();
        Ok(())
    }

    pub(super) fn announce_kept(&self) {
        self.shared.observers().iter().for_each(|observer| observer.kept_changed(self.serial));
        self.shared.gc_thread.nudge();
    }
}
