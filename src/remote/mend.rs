//! Mending the roots that need a lost or damaged pack, once a push has sent the same bytes again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use collectionfs_common::error::Result;
use collectionfs_common::text::count;

use super::address::Remote;
use super::export::PackedMaps;
use super::files::for_each;
use super::format::{IDS, PushedRoot, RETIRED};
use super::packs::{PackFiles, Packs};
use super::relocate::relocate;
use super::upload::Uploaded;

/// An index is uploaded before its pack. If the pack has not come after this long, the upload has died.
const UPLOAD_LIFE: Duration = Duration::from_secs(3600);

/// The snapshot that has just been pushed.
pub struct Pushed<'a> {
    pub root: &'a PushedRoot,
    pub maps: &'a PackedMaps,
}

impl Remote {
    /// Gives a new placement to the `broken` roots, and to every other root that needs a lost or damaged pack.
    /// Returns the keys of those for which some bytes are still lost. The caller must have a lease.
    pub(super) fn mend(
        &self,
        broken: Vec<PushedRoot>,
        pushed: &Pushed<'_>,
        uploaded: &mut Uploaded,
    ) -> Result<Vec<String>> {
        // The roots are read before the packs are listed, so that the packs of a root that is new are in the listing.
        let all = Vec::from_iter(self.every_root()?);
        let mut packs = self.packs()?;
        let indexes = self.indexes(&mut packs)?;
        let mut roots: BTreeMap<_, _> = broken.into_iter().map(|root| (root.placement.key(), root)).collect();
        // A pack that has only lost its index is one that `gc` is deleting, along with the roots that need it.
        let is_whole = |it: &PackFiles| it.pack.is_some() && it.damage_mark.is_none() && !it.is_rejected;
        let whole_placement = |root| self.placement_where(root, |it| Ok(packs.all_of(it, is_whole)));
        let sound = for_each(&Vec::from_iter(&all), |(_, root)| Ok(whole_placement(root)?.is_some()))?;
        roots.extend(all.iter().zip(sound).filter(|(_, is_sound)| !is_sound).map(|(entry, _)| entry.clone()));

        let (equal, others): (Vec<_>, Vec<_>) =
            roots.values().partition(|root| root.outline.has_the_members_of(&pushed.root.outline));
        equal.iter().try_for_each(|root| self.record_placement(root, &pushed.root.placement))?;
        let placements = for_each(&others, |root| Ok(self.newer_placement(root)?.unwrap_or(root.placement.clone())))?;
        let stays = |pack| packs.is_usable(pack);
        let moved =
            self.with_packer(indexes, uploaded, |packer| relocate(self, &placements, &stays, pushed.maps, packer))?;
        let mut unmended = Vec::new();
        for (root, moved) in others.iter().zip(moved) {
            match moved {
                Ok(placement) => self.record_placement(root, &placement)?,
                Err(error) => {
                    log::debug!("{}", error.message());
                    unmended.push(root.placement.key());
                }
            }
        }
        if unmended.is_empty() {
            // A mark that stays costs later pushes only time.
            let _ = self.remove_damage_marks(&packs).inspect_err(|error| log::debug!("{}", error.message()));
        } else {
            let ids =
                roots.iter().filter(|(key, _)| unmended.contains(key)).map(|(_, root)| *root.outline.id.as_bytes());
            let (remote, left) = (self.shown(), count(BTreeSet::from_iter(ids).len() as u64, "snapshot"));
            log::warn!("{remote}: this push lacks the bytes to mend {left}; `collectionfs verify {remote}` tells more");
        }
        Ok(unmended)
    }

    /// The roots that can be read, by the keys of their placements.
    fn every_root(&self) -> Result<BTreeMap<String, PushedRoot>> {
        let files = Vec::from_iter([self.name_files()?, self.list(RETIRED)?, self.list(IDS)?].into_iter().flatten());
        let read = for_each(&files, |file| {
            Ok(self.read_current(&file.name)?.and_then(|found| PushedRoot::unseal(&found.bytes).ok()))
        })?;
        Ok(read.into_iter().flatten().map(|root| (root.placement.key(), root)).collect())
    }

    /// Deletes what makes each push look for roots to mend. The packs stay unusable, since they have no index.
    fn remove_damage_marks(&self, packs: &Packs) -> Result<()> {
        for files in packs.0.values() {
            let is_old = files.all().all(|file| file.modified.elapsed().is_ok_and(|age| age > UPLOAD_LIFE));
            if files.damage_mark.is_some() || files.pack.is_none() && is_old {
                files.index.iter().chain(&files.damage_mark).try_for_each(|file| self.storage.delete(&file.name))?;
            }
        }
        Ok(())
    }
}
