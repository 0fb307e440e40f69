//! Freeing the packs of a remote that no name needs. `lease.rs` says how this keeps clear of pushes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::PackName;
use collectionfs_transport::storage::{FileInfo, PutIf, SCRATCH};

use super::address::Remote;
use super::format::{DOOMED, IDS, LEASES, NAMES, PACKS, PushedRoot, RETIRED, index_file, pack_file, seal, unseal};
use super::lease::LEASE_LIFE;

/// A list of doomed packs that is older than this was left by a `gc` that died, since `gc` stops deleting after
/// half this time.
const DOOM_LIFE: Duration = Duration::from_secs(24 * 3600);

/// The time at which `gc` began, by the storage's clock, since this machine's may differ.
#[derive(Clone, Copy)]
struct StorageClock(SystemTime);

impl StorageClock {
    fn is_older(self, file: &FileInfo, age: Duration) -> bool {
        self.0.duration_since(file.modified).unwrap_or_default() >= age
    }
}

impl Remote {
    /// Deletes the packs that no name needs, but spares what was written, or lost its name, within `grace`. Returns
    /// the bytes freed.
    pub fn collect_garbage(&self, grace: Duration) -> Result<u64> {
        let mut files = BTreeMap::<PackName, Vec<FileInfo>>::new();
        for file in self.list(PACKS)? {
            let pack = PackName::parse(file.name.trim_start_matches(PACKS).trim_end_matches(".index"));
            pack.into_iter().zip([file]).for_each(|(pack, file)| files.entry(pack).or_default().push(file));
        }
        if files.is_empty() {
            return Ok(0);
        }
        let (began, clock) = (Instant::now(), self.clock()?);
        let is_old = |files: &Vec<FileInfo>| files.iter().all(|file| clock.is_older(file, grace));
        let mut doomed: BTreeSet<PackName> =
            files.iter().filter(|(_, files)| is_old(files)).map(|(pack, _)| *pack).collect();
        self.spare_needed(&mut doomed, clock, grace)?;

        let list = self.unique_file(DOOMED)?;
        self.storage.put(&list, &seal(&doomed), PutIf::Always)?;
        collectionfs_store::failpoint::reached("packs-doomed");
        let swept = self.sweep(&mut doomed, clock, grace, began);
        self.storage.delete(&list).and(swept)?;
        self.tidy(clock, &files.keys().filter(|pack| !doomed.contains(pack)).copied().collect())?;
        Ok(doomed.iter().flat_map(|pack| &files[pack]).map(|file| file.size).sum())
    }

    /// Learns the storage's time from the modification time of a scratch file.
    fn clock(&self) -> Result<StorageClock> {
        let probe = self.unique_file(SCRATCH)?;
        self.storage.put(&probe, b"now\n", PutIf::Always)?;
        let listed = self.list(&probe)?;
        self.storage.delete(&probe)?;
        let unlisted =
            || Error::other(format!("{}: the server does not list a file that was just written", self.shown()));
        listed.first().map(|file| StorageClock(file.modified)).ok_or_else(unlisted)
    }

    /// Takes out of `doomed` what a name or its id needs, or needed within the grace. Returns the file names of those ids,
    /// having written any that was missing.
    fn spare_needed(
        &self,
        doomed: &mut BTreeSet<PackName>,
        clock: StorageClock,
        grace: Duration,
    ) -> Result<HashSet<String>> {
        let mut by_id = HashMap::new();
        // A root is retired before it loses its name, so in this order none is missed.
        for prefix in [NAMES, RETIRED] {
            for file in self.list(prefix)?.iter().filter(|file| prefix == NAMES || !clock.is_older(file, grace)) {
                let Some(found) = self.read_current(&file.name)? else { continue };
                let root = self.decode_root(&file.name, &found.bytes).map_err(|error| {
                    let message = format!(
                        "{}; nothing is freed, since it might need anything; unpin or delete it",
                        error.message()
                    );
                    error.reworded(message)
                })?;
                root.packs.iter().for_each(|pack| _ = doomed.remove(pack));
                by_id.entry(format!("{IDS}{}", root.outline.id)).or_insert(root);
            }
        }
        // An id keeps the root that it was first pushed with, whose pages may be in other packs than the name's.
        for (file, root) in &mut by_id {
            match self.read_current(file)?.map(|found| unseal::<PushedRoot>(&found.bytes)) {
                Some(Ok(own)) => *root = own,
                Some(Err(_)) | None => _ = self.storage.put(file, &seal(root), PutIf::Always)?,
            }
            root.packs.iter().for_each(|pack| _ = doomed.remove(pack));
        }
        Ok(by_id.into_keys().collect())
    }

    /// Deletes the doomed packs that are still not needed, and the roots that have expired. Leaves in `doomed` just
    /// the packs that were deleted.
    fn sweep(
        &self,
        doomed: &mut BTreeSet<PackName>,
        clock: StorageClock,
        grace: Duration,
        began: Instant,
    ) -> Result<()> {
        if self.list(LEASES)?.iter().any(|lease| !clock.is_older(lease, LEASE_LIFE)) {
            let seconds = LEASE_LIFE.as_secs();
            log::warn!(
                "{}: nothing is freed while a push is under way, or for {seconds} s after one has died",
                self.shown()
            );
            doomed.clear();
            return Ok(());
        }
        // The names are read again, since a push may have ended after they were first read.
        let needed = self.spare_needed(doomed, clock, grace)?;
        let mut unneeded = self.list(IDS)?;
        // A newer file is spared: it may be from a push that began after the leases were listed.
        unneeded.retain(|file| !needed.contains(&file.name) && file.modified <= clock.0);
        collectionfs_store::failpoint::reached("ids-listed");
        unneeded.iter().try_for_each(|file| self.storage.delete(&file.name))?;
        if !unneeded.is_empty() {
            // Such a push may have named one of these ids again. If its name is not seen here, it restores the id itself.
            self.spare_needed(doomed, clock, grace)?;
        }
        for &pack in doomed.iter() {
            if began.elapsed() > DOOM_LIFE / 2 {
                return Err(Error::other(format!("{}: `gc` has taken too long; run it again", self.shown())));
            }
            [index_file(pack), pack_file(pack)].iter().try_for_each(|file| self.storage.delete(file))?;
        }
        let expired =
            self.list(RETIRED)?.into_iter().filter(|file| file.modified <= clock.0 && clock.is_older(file, grace));
        expired.into_iter().try_for_each(|file| self.storage.delete(&file.name))
    }

    /// Deletes what killed commands left behind.
    fn tidy(&self, clock: StorageClock, remaining: &HashSet<PackName>) -> Result<()> {
        for (prefix, life) in [(LEASES, LEASE_LIFE), (SCRATCH, DOOM_LIFE)] {
            self.list(prefix)?
                .iter()
                .filter(|file| clock.is_older(file, life))
                .try_for_each(|file| self.storage.delete(&file.name))?;
        }
        for list in self.list(DOOMED)?.iter().filter(|list| list.modified < clock.0) {
            let packs = self.read_current(&list.name)?.and_then(|found| unseal::<Vec<PackName>>(&found.bytes).ok());
            if clock.is_older(list, DOOM_LIFE)
                || packs.is_none_or(|packs| packs.iter().all(|pack| !remaining.contains(pack)))
            {
                self.storage.delete(&list.name)?;
            }
        }
        Ok(())
    }
}
