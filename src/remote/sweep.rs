//! Deleting the packs and the other files that no live root needs. This needs no room in the remote.
//!
//! A sweep first deletes the indexes of the packs that it has chosen, so that nothing new will rely on them. Then it
//! reads the leases and the roots again, and deletes only the packs that are still not needed.

use std::collections::BTreeSet;
use std::time::Duration;

use collectionfs_common::error::Result;
use collectionfs_store::{PackName, failpoint};
use collectionfs_transport::storage::{FileInfo, SCRATCH};

use super::address::Remote;
use super::files::for_each;
use super::format::{DOOMED, IDS, LEASES, MERGED_INDEXES, PLACEMENTS, RETIRED};
use super::lease::LEASE_LIFE;
use super::live_roots::{LiveRoots, StorageClock};
use super::packs::PackFiles;
use super::placements::history_file;

/// A `gc` of format 1 stops deleting after half this time, so an older list of doomed packs is from one that died.
const DOOMED_LIST_LIFE: Duration = Duration::from_secs(24 * 3600);

pub struct Sweeper<'a> {
    pub remote: &'a Remote,
    pub clock: StorageClock,
    pub grace: Duration,
    /// The bytes of the packs and indexes that have been deleted.
    pub freed: u64,
}

impl Sweeper<'_> {
    /// Whether the grace of a pack has passed.
    pub fn is_old(&self, files: &PackFiles) -> bool {
        files.pack.iter().chain(&files.index).all(|file| self.clock.is_older(file, self.grace))
    }

    /// Sweeps once, and gives what is left. `None` if a push is under way, and nothing was freed. The packs that this
    /// `gc` has `written` itself get no grace.
    pub fn sweep(&mut self, written: &BTreeSet<PackName>) -> Result<Option<LiveRoots>> {
        let (remote, clock, grace) = (self.remote, self.clock, self.grace);
        // These are listed before the leases. So a push that wrote one of them is either seen to be under way, or has
        // ended before the roots are read.
        let (mut ids, placements, mut scratch) = (remote.list(IDS)?, remote.list(PLACEMENTS)?, remote.list(SCRATCH)?);
        if self.is_push_under_way()? {
            return Ok(None);
        }
        let mut live = remote.live_roots(clock, grace)?;
        let needed = live.needed_packs();
        let unneeded = live.packs.0.iter().filter(|(pack, _)| !needed.contains(pack));
        let mut doomed: BTreeSet<PackName> =
            unneeded.filter(|(pack, files)| written.contains(pack) || self.is_old(files)).map(|it| *it.0).collect();
        if !doomed.is_empty() {
            failpoint::reached("packs-chosen");
            self.delete(doomed.iter().flat_map(|pack| &live.packs.0[pack].index))?;
            failpoint::reached("packs-doomed");
            if self.is_push_under_way()? {
                return Ok(None);
            }
            live = remote.live_roots(clock, grace)?;
            doomed = &doomed - &live.needed_packs();
        }
        for root in live.roots.values().filter(|root| root.needs_recording) {
            remote.record_placement(&root.root, &root.placements[0])?;
        }

        // Roots go before their packs, so that a crash leaves no root that cannot be read.
        ids.retain(|file| !live.id_files.contains(&file.name));
        failpoint::reached("ids-listed");
        remote.delete_all(&ids)?;
        if !ids.is_empty() {
            // A push may have named one of these ids since. If its name is not seen here, it restores the id itself.
            remote.live_roots(clock, grace)?;
        }
        remote.delete_all(remote.list(RETIRED)?.iter().filter(|file| clock.is_older(file, grace)))?;
        failpoint::reached("roots-deleted");
        if !doomed.is_empty() {
            remote.delete_all(&remote.list(MERGED_INDEXES)?)?;
            let gone = Vec::from_iter(doomed.iter().filter_map(|pack| live.packs.0.remove(pack)));
            self.delete(gone.iter().flat_map(PackFiles::all))?;
        }

        self.delete_unused_placements(&placements, &live)?;
        scratch.retain(|file| clock.is_older(file, grace.min(DOOMED_LIST_LIFE).max(Duration::from_nanos(1))));
        remote.delete_all(&scratch)?;
        remote.delete_all(remote.list(LEASES)?.iter().filter(|file| clock.is_older(file, LEASE_LIFE)))?;
        remote.delete_all(remote.list(DOOMED)?.iter().filter(|file| clock.is_older(file, DOOMED_LIST_LIFE)))?;
        Ok(Some(live))
    }

    fn is_push_under_way(&self) -> Result<bool> {
        let is_under_way = self.remote.list(LEASES)?.iter().any(|lease| !self.clock.is_older(lease, LEASE_LIFE));
        if is_under_way {
            let (remote, seconds) = (self.remote.shown(), LEASE_LIFE.as_secs());
            log::warn!("{remote}: nothing is freed while a push is under way, or for {seconds} s after one has died");
        }
        Ok(is_under_way)
    }

    fn delete<'f>(&mut self, files: impl Iterator<Item = &'f FileInfo>) -> Result<()> {
        let sizes = for_each(&Vec::from_iter(files), |file| {
            self.remote.storage.delete(&file.name)?;
            failpoint::reached("pack-file-deleted");
            Ok(file.size)
        })?;
        self.freed += sizes.iter().sum::<u64>();
        Ok(())
    }

    /// Deletes the placements of roots that have gone, and the earlier ones of live roots. Another `gc` may have chosen
    /// one of the latter to keep, so it goes only once one of its packs has.
    fn delete_unused_placements(&self, files: &[FileInfo], live: &LiveRoots) -> Result<()> {
        let delete_if_unused = |file: &FileInfo| {
            let current = file.name.split_once('.').map_or(&*file.name, |(current, _)| current);
            let is_unused = match live.roots.get(current) {
                None => true,
                Some(_) if file.name == current => false,
                Some(own) if own.placements.iter().any(|it| history_file(&own.root, it) == file.name) => false,
                Some(_) => self.remote.read_placement(&file.name)?.is_none_or(|it| !live.packs.has(&it)),
            };
            if is_unused { self.remote.storage.delete(&file.name) } else { Ok(()) }
        };
        for_each(files, delete_if_unused).map(drop)
    }
}
