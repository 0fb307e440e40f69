//! The roots that `gc` must keep, and the packs that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::PackName;
use collectionfs_transport::storage::{FileInfo, SCRATCH};

use super::address::Remote;
use super::files::for_each;
use super::format::{IDS, PLACEMENTS, Placement, PushedRoot, RETIRED};
use super::ids::IdFile;
use super::packs::{PackFiles, Packs};
use super::placements::current_file;

/// The time at which `gc` began, by the storage's clock, since this machine's may differ.
#[derive(Clone, Copy)]
pub struct StorageClock(SystemTime);

impl StorageClock {
    /// False for a file that was written after `gc` began, even if `age` is zero.
    pub fn is_older(self, file: &FileInfo, age: Duration) -> bool {
        self.0.duration_since(file.modified).is_ok_and(|own| own >= age)
    }
}

pub struct LiveRoot {
    pub root: PushedRoot,
    /// A placement whose packs are all sound, if there is one. Otherwise all that are known, the likeliest first.
    pub placements: Vec<Placement>,
    /// Whether readers must be led to the first of `placements` before any pack is deleted.
    pub needs_recording: bool,
}

pub struct LiveRoots {
    /// By the file in [`PLACEMENTS`] that the root's readers would fetch.
    pub roots: BTreeMap<String, LiveRoot>,
    /// The files of the roots' ids.
    pub id_files: BTreeSet<String>,
    /// Listed after the roots were read.
    pub packs: Packs,
}

impl LiveRoots {
    pub fn needed_packs(&self) -> BTreeSet<PackName> {
        self.roots.values().flat_map(|live| &live.placements).flat_map(|it| &it.packs).copied().collect()
    }
}

impl Remote {
    /// Learns the storage's time from the modification time of a scratch file. A remote that is full may take no file,
    /// and then this machine's time must do.
    pub(super) fn clock(&self) -> Result<StorageClock> {
        let probe = self.unique_file(SCRATCH)?;
        if let Err(error) = self.write(&probe, b"") {
            log::debug!("using this machine's clock: {}", error.message());
            return Ok(StorageClock(SystemTime::now()));
        }
        let listed = self.list(&probe)?;
        self.storage.delete(&probe)?;
        // Another `gc` may have deleted the file.
        Ok(StorageClock(listed.first().map_or_else(SystemTime::now, |file| file.modified)))
    }

    /// The roots that have a name or had one within the grace, and those of their ids. An id that is missing or
    /// damaged is written again.
    pub(super) fn live_roots(&self, clock: StorageClock, grace: Duration) -> Result<LiveRoots> {
        // A root is retired before it loses its name, so in this order none is missed.
        let mut roots = self.read_roots(&self.name_files()?)?;
        let mut retired = self.list(RETIRED)?;
        retired.retain(|file| !clock.is_older(file, grace));
        roots.extend(self.read_roots(&retired)?);

        roots.sort_by_key(PushedRoot::is_like_id);
        let by_id: BTreeMap<_, _> = roots.iter().map(|root| (format!("{IDS}{}", root.outline.id), root)).collect();
        let of_ids = for_each(&Vec::from_iter(by_id.values()), |named| self.id_restored_from(named))?;
        let id_files = by_id.into_keys().collect();
        let roots: BTreeMap<_, _> = roots.into_iter().chain(of_ids).map(|root| (current_file(&root), root)).collect();

        let files = BTreeSet::from_iter(self.list(PLACEMENTS)?.into_iter().map(|file| file.name));
        let read = |file: &&String| if files.contains(*file) { self.read_placement(file) } else { Ok(None) };
        let newer = for_each(&Vec::from_iter(roots.keys()), read)?;
        let mut live = LiveRoots { roots: BTreeMap::new(), id_files, packs: self.packs()? };
        for ((file, root), newer) in roots.into_iter().zip(newer) {
            let history = files.range(format!("{file}.")..format!("{file}/"));
            live.roots.insert(file, self.choose_placement(root, newer, history, &live.packs)?);
        }
        Ok(live)
    }

    fn read_roots(&self, files: &[FileInfo]) -> Result<Vec<PushedRoot>> {
        let refuse = |error: Error| {
            let message =
                format!("{}; nothing is freed, since it might need anything; unpin or delete it", error.message());
            error.reworded(message)
        };
        let roots = for_each(files, |file| {
            self.read_current(&file.name)?.map(|it| self.decode_root(&file.name, &it.bytes).map_err(refuse)).transpose()
        })?;
        Ok(roots.into_iter().flatten().collect())
    }

    /// The root under the id of a named root. If there is none, the named root becomes that.
    fn id_restored_from(&self, named: &PushedRoot) -> Result<PushedRoot> {
        if let IdFile::Sound(own) = self.id_file(named.outline.id)? {
            return Ok(*own);
        }
        let (remote, id) = (self.shown(), named.outline.id);
        match self.write_id(named) {
            Err(error) => log::warn!("{remote}: cannot restore the id {id}: {}", error.message()),
            Ok(()) if named.is_like_id() => {}
            Ok(()) => log::warn!("{remote}: the id {id} was lost, and now has the times and execute bits of a name"),
        }
        Ok(named.clone())
    }

    fn choose_placement<'a>(
        &self,
        root: PushedRoot,
        newer: Option<Placement>,
        history: impl Iterator<Item = &'a String>,
        packs: &Packs,
    ) -> Result<LiveRoot> {
        let is_sound = |placement: &Placement| packs.all_of(placement, PackFiles::is_sound);
        let mut placements = Vec::from_iter(newer.into_iter().chain([root.placement.clone()]));
        let known_to_readers = placements.len();
        if !placements.iter().any(is_sound) {
            for file in history {
                placements.extend(self.read_placement(file)?);
            }
        }
        let sound = placements.iter().position(is_sound);
        let placements = sound.map(|position| vec![placements.swap_remove(position)]).unwrap_or(placements);
        Ok(LiveRoot { root, placements, needs_recording: sound.is_some_and(|position| position >= known_to_readers) })
    }
}
