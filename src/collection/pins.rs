//! Pins: snapshots that are kept under a name, across restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::FileIdentity;
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_store::{Existing, PIN};

use super::shared::Warn;
use super::state::Collection;
use crate::config::check_name;
use crate::snapshot::Snapshot;

pub const CURRENT: &str = "current";

impl Collection {
    fn pin_root(&self, name: &str) -> String {
        self.root_name(PIN, name)
    }

    pub fn pin_names(&self) -> Result<BTreeSet<String>> {
        let (roots, prefix) = (self.shared.store.root_names_in(&self.scope)?, self.pin_root(""));
        Ok(roots.iter().filter_map(|root| root.strip_prefix(&prefix)).map(str::to_owned).collect())
    }

    pub fn no_such_pin(&self, name: &str) -> Error {
        let hint = suggestion(name, self.pin_names().unwrap_or_default().iter().map(String::as_str));
        Error::unavailable(format!("there is no pin `{}`{hint}", one_line(name)))
    }

    /// The snapshot of a pin. The root is read again only if its file has been replaced, and no page is read.
    pub fn pinned(&self, name: &str) -> Result<Option<Arc<Snapshot>>> {
        let Some(file) = check_name(name).ok().and_then(|()| self.pin_file(name)) else {
            self.state.lock().pins.remove(name);
            return Ok(None);
        };
        let known = |pins: &BTreeMap<String, (FileIdentity, Arc<Snapshot>)>| {
            pins.get(name).filter(|(known, _)| *known == file).map(|(_, pin)| pin.clone())
        };
        if let Some(pin) = known(&self.state.lock().pins) {
            return Ok(Some(pin));
        }
        let loaded = Snapshot::load(&self.shared.store, &self.pin_root(name), self.shared.environment().shared)?;
        let pins = &mut self.state.lock().pins;
        let pin = known(pins).or(loaded.map(Arc::new));
        pins.extend(pin.clone().map(|pin| (name.to_owned(), (file, pin))));
        Ok(pin)
    }

    fn pin_file(&self, name: &str) -> Option<FileIdentity> {
        self.shared.store.root_metadata(&self.pin_root(name)).map(|found| FileIdentity::of(&found))
    }

    /// Takes note of the pins that other processes have made or removed.
    pub fn recheck_pins(&self) {
        let loaded: Vec<_> = self.state.lock().pins.iter().map(|(name, (file, _))| (name.clone(), *file)).collect();
        for (name, _) in loaded.iter().filter(|(name, file)| self.pin_file(name) != Some(*file)) {
            self.state.lock().pins.remove(name);
        }
        self.announce_kept();
    }

    /// Keeps `snapshot` under `name`, durably.
    pub fn pin(&self, name: &str, snapshot: &Snapshot, warn: Warn<'_>) -> Result<Hash> {
        check_name(name)?;
        if name == CURRENT || Hash::from_hex(name).is_ok() {
            return Err(Error::usage(format!("`{name}` already means a snapshot; give the pin another name")));
        }
        let pinned = self.shared.remote_cache.retry_if_disk_full(|| self.pin_snapshot(name, snapshot, warn));
        pinned.inspect(|_| self.announce_kept()).map_err(|error| error.at(&self.name))
    }

    fn pin_snapshot(&self, name: &str, snapshot: &Snapshot, warn: Warn<'_>) -> Result<Hash> {
        if !snapshot.is_copied() {
            return Err(Error::unstable("`copy=no` keeps no bytes, so its snapshots cannot be pinned"));
        }
        let (id, shared) = (snapshot.id()?, &self.shared);
        loop {
            match self.pinned(name)? {
                Some(pinned) if pinned.id()? == id => {
                    return warn_of_differences(name, &pinned, snapshot, warn).map(|()| id);
                }
                Some(pinned) => {
                    return Err(Error::other(format!("the pin `{name}` keeps {}; unpin it first", pinned.id()?)));
                }
                None => {}
            }
            let local = self.make_local(snapshot)?.for_pin()?;
            local.check_whole()?;
            // Of two processes that race for the name, one writes the root and the other then finds it.
            if local.save(&self.pin_root(name), self.owner().as_ref(), shared.min_free(), Existing::Keep)? {
                self.address().link();
                return Ok(id);
            }
        }
    }

    /// The same snapshot with all its bytes in the store, if it is a remote's.
    pub(super) fn make_local(&self, snapshot: &Snapshot) -> Result<Snapshot> {
        if !snapshot.is_remote() {
            return Ok(snapshot.clone());
        }
        let batch = self.shared.store.batch(self.shared.min_free());
        let fetched = snapshot.fetched_into(&batch, self.shared.environment().shared)?;
        batch.commit().map(|()| fetched)
    }

    pub fn unpin(&self, name: &str) -> Result<()> {
        if self.definition().snapshot.as_deref() == Some(name) {
            let name = format!("{}: it serves the pin `{name}`", self.name);
            return Err(Error::other(format!("{name}; change its `snapshot` option first")));
        }
        // A pin that cannot be read may have kept any number of members.
        let members = self.pinned(name).map_or(u64::from(u32::MAX), |pin| pin.map_or(0, |pin| pin.size().0));
        if check_name(name).is_err() || !self.shared.store.remove_root(&self.pin_root(name))? {
            return Err(self.no_such_pin(name).at(&self.name));
        }
        self.state.lock().pins.remove(name);
        self.shared.has_unpinned.store(true, std::sync::atomic::Ordering::Relaxed);
        self.shared.gc_thread.nudge_for(members);
        self.announce_kept();
        Ok(())
    }

    pub(super) fn announce_kept(&self) {
        self.shared.observers().iter().for_each(|observer| observer.kept_changed(self.serial));
        self.shared.gc_thread.nudge();
    }
}

/// Pinning the same bytes again changes nothing, so the user is told if that is less than was asked for.
fn warn_of_differences(name: &str, pinned: &Snapshot, wanted: &Snapshot, warn: Warn<'_>) -> Result<()> {
    let has_other_message = wanted.about.message.is_some() && wanted.about.message != pinned.about.message;
    let kept = [(!pinned.has_the_attributes_of(wanted)?, "times and execute bits"), (has_other_message, "message")];
    for (_, what) in kept.iter().filter(|(differs, _)| *differs) {
        warn(format!(
            "the pin `{name}` has these bytes already, and keeps its own {what}; unpin it first to change that"
        ));
    }
    Ok(())
}
