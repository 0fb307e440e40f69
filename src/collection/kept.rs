//! The snapshots that a collection keeps: the current one, its pins, and those that a `run` holds.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use collectionfs_store::PIN;
use serde::{Deserialize, Serialize};

use super::shared::{LOG_WARNING, Warn};
use super::state::Collection;
use crate::snapshot::{Snapshot, Summary};

/// A kept snapshot, and what keeps it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kept {
    pub summary: Summary,
    pub current: bool,
    pub held: bool,
    pub pins: Vec<String>,
    /// When each of the `pins` was made. Equal snapshots are one entry, so `summary` has only the oldest's date.
    #[serde(default)]
    pub pinned: Vec<Timestamp>,
    /// What `pin -m` or `push -m` said.
    #[serde(default)]
    pub message: Option<String>,
}

/// Keeps a snapshot in `.collection/snapshots` until it is dropped.
pub struct RunHold {
    pub collection: Arc<Collection>,
    pub snapshot: Arc<Snapshot>,
    pub id: Hash,
}

impl Drop for RunHold {
    fn drop(&mut self) {
        let mut state = self.collection.state.lock();
        if let Some(position) = state.held.iter().position(|held| Arc::ptr_eq(held, &self.snapshot)) {
            state.held.remove(position);
        }
        drop(state);
        self.collection.announce_kept();
    }
}

impl Collection {
    pub fn hold(self: &Arc<Self>, wanted: Arc<Snapshot>, warn: Warn<'_>) -> Result<RunHold> {
        let id = wanted.id()?;
        let mut state = self.state.lock();
        // An id has one directory, so jobs that hold one id share one snapshot.
        let snapshot = state.held.iter().find(|held| held.lazy_id().get() == Some(&id)).unwrap_or(&wanted).clone();
        state.held.push(snapshot.clone());
        drop(state);
        self.announce_kept();
        let hold = RunHold { collection: self.clone(), snapshot, id };
        if !hold.snapshot.has_the_attributes_of(&wanted)? {
            let cause = "another run holds the same bytes, so this one sees the times and execute bits of that run";
            warn(format!("{}: {cause}", self.name));
        }
        Ok(hold)
    }

    pub fn is_held(&self) -> bool {
        !self.state.lock().held.is_empty()
    }

    /// The kept snapshots, oldest first. One that cannot be read is left out, with a warning.
    pub fn kept(&self, warn: Warn<'_>) -> Result<Vec<Kept>> {
        let mut all = Vec::new();
        let warn_of_damage = |added: Result<()>| match added {
            Err(error) if error.is_damage() => {
                warn(error.at(&self.name).to_string());
                Ok(())
            }
            other => other,
        };
        for name in self.pin_names()? {
            warn_of_damage(self.add_pin(&mut all, name))?;
        }
        let held = self.state.lock().held.clone();
        for snapshot in held {
            warn_of_damage(entry_for(&mut all, &snapshot).map(|kept| kept.held = true))?;
        }
        if let Some(current) = self.current() {
            warn_of_damage(entry_for(&mut all, &current).map(|kept| kept.current = true))?;
        }
        all.sort_by_key(|kept| kept.summary.taken);
        Ok(all)
    }

    fn add_pin(&self, all: &mut Vec<Kept>, name: String) -> Result<()> {
        let Some(snapshot) = self.pinned(&name)? else { return Ok(()) };
        let (kept, file) = (entry_for(all, &snapshot)?, self.shared.store.root_metadata(&self.root_name(PIN, &name)));
        kept.pinned.push(file.map_or(kept.summary.taken, |file| Timestamp::modified(&file)));
        kept.pins.push(name);
        Ok(())
    }

    /// The snapshot that a pin's name or a whole id stands for, if that is known without any reading.
    pub fn kept_in_memory(&self, label: &str) -> Option<Arc<Snapshot>> {
        let state = self.state.lock();
        let Ok(id) = Hash::from_hex(label) else { return state.pins.get(label).map(|(_, pin)| pin.clone()) };
        let mut all = state.held.iter().chain(&state.shown.current).chain(state.pins.values().map(|(_, pin)| pin));
        all.find(|snapshot| snapshot.lazy_id().get() == Some(&id)).cloned()
    }

    /// The snapshot that a pin's name or a whole id stands for.
    pub fn kept_as(&self, label: &str) -> Result<Option<Arc<Snapshot>>> {
        if Hash::from_hex(label).is_err() {
            return self.pinned(label);
        } else if self.kept_in_memory(label).is_none() {
            // The pins are tried first, since their ids are in their roots. That of the current snapshot may take a pass
            // over its members.
            self.pin_names()?.iter().for_each(|name| _ = self.pinned(name));
            if self.kept_in_memory(label).is_none() {
                self.kept(LOG_WARNING)?;
            }
        }
        Ok(self.kept_in_memory(label))
    }
}

/// The entry with the snapshot's id, which is added if there is none.
fn entry_for<'a>(all: &'a mut Vec<Kept>, snapshot: &Snapshot) -> Result<&'a mut Kept> {
    let summary = snapshot.summary()?;
    let position = all.iter().position(|other| other.summary.id == summary.id).unwrap_or_else(|| {
        all.push(Kept { summary, current: false, held: false, pins: Vec::new(), pinned: Vec::new(), message: None });
        all.len() - 1
    });
    let kept = &mut all[position];
    kept.message = kept.message.take().or_else(|| snapshot.about.message.clone());
    Ok(kept)
}
