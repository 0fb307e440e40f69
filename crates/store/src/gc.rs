//! Garbage collection: removing the packs that nothing needs, and compacting those that are part garbage.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result, may_pass};
use collectionfs_common::system::LockMode;
use collectionfs_common::text::show_path;

use super::batch::Batch;
use super::failpoint;
use super::folder::PACKS;
use super::frame::FULL_FRAME;
use super::index::Frame;
use super::locks::{Lock, Locks};
use super::mark::{Marks, PinHealth};
use super::object::Prefix;
use super::open::Store;
use super::pack::{FULL_PACK, Pack, PackStage};
use super::pack_name::PackName;
use super::session::Session;

/// Each live edit makes small packs. They are merged when there are more than this.
const MAX_SMALL_PACKS: usize = 16;
const SMALL_PACK: u64 = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Thoroughness {
    /// Rewrite a pack only if half of it is garbage, so that copying costs no more than it frees.
    Economical,
    /// Leave no garbage.
    Complete,
}

/// How much of a pack is needed. Where the store has an object twice, one copy counts.
pub(super) struct PackUsage {
    pub pack: Arc<Pack>,
    /// The frames with any copy of a needed object.
    pub frames: Vec<Arc<Frame>>,
    /// An estimate, which takes the objects of a frame to be of one size.
    needed_bytes: u64,
    has_garbage: bool,
    /// The only copy of a needed object is in a damaged frame, which the user may yet restore.
    has_last_copy: bool,
}

impl Store {
    /// Frees what no process needs, and returns the bytes freed. If another process is collecting, this waits for it.
    /// If the pins are damaged, it frees only what cannot matter to them, and then fails.
    pub fn collect_garbage(self: &Arc<Self>, thoroughness: Thoroughness) -> Result<u64> {
        let mut pauses = 0;
        loop {
            if let Some(freed) = self.try_collect_garbage(thoroughness)? {
                return Ok(freed);
            }
            pauses += 1;
            if pauses == 200 {
                log::info!("waiting for another process that collects garbage in {}", show_path(self.directory()));
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }

    /// Like [`Store::collect_garbage`], but gives `None` at once if another process is in the way.
    pub fn try_collect_garbage(self: &Arc<Self>, thoroughness: Thoroughness) -> Result<Option<u64>> {
        let session = self.session.as_ref().ok_or_else(|| Error::usage("this store cannot be written to"))?;
        let _one_at_a_time = self.collecting.lock();
        // These locks are not the session's, so that this process's batches are kept out like any other's.
        let locks = Locks::open(&self.folder)?;
        if !locks.try_take(Lock::Gc, LockMode::Exclusive)? {
            return Ok(None);
        }
        // A collector has `Lock::Unrecorded` on its session's descriptor, which may have it shared before and after. One
        // that is being killed closes its descriptors one by one, so it may have lost `Lock::Gc` and still have that.
        if locks.is_exclusive_to_another(Lock::Unrecorded)? {
            return Ok(None);
        }
        self.sync()?;
        self.rewrite_temporary_roots(session)?;
        session.remove_stale_files(&self.folder, true)?;
        session.lock_out_unrecorded()?;
        let freed = self.mark_and_sweep(session, &locks, thoroughness);
        session.admit_unrecorded();
        drop(locks);
        // The session still has the locks of the packs that compaction wrote, and a rewrite releases them.
        if session.locks.try_take(Lock::Gc, LockMode::Shared)? {
            let _ = self.rewrite_temporary_roots(session);
            session.locks.release(Lock::Gc);
        }
        // Without the saved index, as on a full disk, small jobs only start more slowly.
        let _ = self.save_index(0);
        freed.map(Some)
    }

    fn mark_and_sweep(self: &Arc<Self>, session: &Session, locks: &Locks, thoroughness: Thoroughness) -> Result<u64> {
        let marks = self.mark_everything(session, Marks::default())?;
        failpoint::reached("marked");
        let mut chosen = Vec::new();
        for usage in choose_packs(self.pack_usage(&marks), thoroughness, &marks.pins) {
            if locks.try_take(Lock::Pack(usage.pack.name), LockMode::Exclusive)? {
                chosen.push(usage);
            }
        }
        if chosen.is_empty() {
            return marks.pins.damage().map_or(Ok(0), |error| Err(error.clone()));
        }
        failpoint::reached("packs-chosen");
        // A process may have relied on a chosen pack, written a root and ended since the first marking.
        let (known, marks) = (marks.needed().len(), self.mark_everything(session, marks)?);
        if marks.needed().len() > known {
            let is_chosen =
                |usage: &PackUsage| chosen.binary_search_by_key(&usage.pack.name, |it| it.pack.name).is_ok();
            chosen = choose_packs(self.pack_usage(&marks), thoroughness, &marks.pins)
                .into_iter()
                .filter(is_chosen)
                .collect();
        }
        self.sync_roots()?;
        // The emptiest packs go first, since on a full disk each one makes room for copying the next.
        chosen.sort_by_key(|usage| (!usage.frames.is_empty(), usage.needed_bytes));
        let (empty, mut partial) = chosen.split_at(chosen.partition_point(|usage| usage.frames.is_empty()));

        let empty: Vec<_> = empty.iter().map(|usage| usage.pack.clone()).collect();
        self.remove_packs(&empty)?;
        let mut freed = empty.iter().map(|pack| pack.size()).sum();
        while !partial.is_empty() {
            freed += self.compact_some(&mut partial, &marks)?;
        }
        log::debug!("garbage collection: {} packs chosen, {freed} bytes freed", chosen.len());
        marks.pins.damage().map_or(Ok(freed), |error| Err(error.clone()))
    }

    /// Adds to `marks` what the roots and all processes need now. Fails if a pin cannot be read.
    fn mark_everything(&self, session: &Session, marks: Marks) -> Result<Marks> {
        // The order matters. A process that relies on a root adds it to its temporary roots before the root can go, so
        // the roots are read first. A pack is in `packs/` before anything names its objects, so the packs are listed last.
        let roots = self.root_names()?.into_iter().map(|name| (name.clone(), self.peek_root(&name))).collect();
        let temporary_roots = session.all_temporary_roots(&self.folder)?;
        self.load_all_packs()?;
        match self.mark(marks, &roots, &temporary_roots)? {
            Marks { pins: PinHealth::Unreadable(error), .. } => Err(error),
            marks => Ok(marks),
        }
    }

    /// How much of each pack is needed.
    pub(super) fn pack_usage(&self, marks: &Marks) -> Vec<PackUsage> {
        // For each frame with a needed object: for how many needed objects it has the preferred copy.
        let (mut counted, mut needed) = (HashMap::<u32, u32>::new(), marks.needed().iter().peekable());
        self.index.for_each(|prefix, numbers| {
            while needed.next_if(|needed| **needed < prefix).is_some() {}
            if needed.peek() == Some(&&prefix) {
                let best =
                    (numbers.len() > 1).then(|| self.index.frames_with(prefix).first().map(|frame| frame.number));
                let counts = |number| best.is_none_or(|best| best == Some(number));
                numbers.for_each(|number| *counted.entry(number).or_default() += u32::from(counts(number)));
            }
        });
        let unused = |pack: Arc<Pack>| {
            (
                pack.name,
                PackUsage { pack, frames: Vec::new(), needed_bytes: 0, has_garbage: false, has_last_copy: false },
            )
        };
        let mut packs: BTreeMap<PackName, PackUsage> = self.index.packs().into_iter().map(unused).collect();
        for frame in self.index.frames() {
            let Some(usage) = packs.get_mut(&frame.pack.name) else { continue };
            let count = counted.get(&frame.number).copied();
            usage.has_garbage |= count != Some(frame.objects);
            if let Some(count) = count {
                usage.needed_bytes += (frame.stored_len() * u64::from(count)).div_ceil(frame.objects.into());
                usage.has_last_copy |= count > 0 && frame.is_damaged();
                usage.frames.push(frame);
            }
        }
        packs.into_values().collect()
    }

    /// Takes some packs off the front of `packs`, copies what is needed out of them, and removes them. Returns the bytes
    /// freed.
    fn compact_some(self: &Arc<Self>, packs: &mut &[PackUsage], marks: &Marks) -> Result<u64> {
        let (batch, mut emptied) = (self.batch(0), Vec::new());
        while let Some(usage) = packs.split_off_first() {
            let mut is_emptied = true;
            for frame in &usage.frames {
                is_emptied &= self.copy_needed_objects(frame, marks, &batch)?;
            }
            emptied.extend(is_emptied.then(|| usage.pack.clone()));
            let lacks_room = |next: &PackUsage| self.folder.check_space(next.pack.size(), FULL_FRAME as u64).is_err();
            if packs.first().is_some_and(lacks_room) || batch.uncommitted_size() >= FULL_PACK / 2 {
                break;
            }
        }
        batch.flush()?;
        let written = batch.uncommitted_size();
        batch.commit()?;
        self.sync()?;
        // The copies may be in a pack whose name another process has not synced yet.
        self.folder.sync(PACKS)?;
        self.remove_packs(&emptied)?;
        Ok(emptied.iter().map(|pack| pack.size()).sum::<u64>().saturating_sub(written))
    }

    /// Makes sure that each needed object of a frame has a checked copy elsewhere. False if that is impossible for any.
    fn copy_needed_objects(&self, frame: &Frame, marks: &Marks, batch: &Batch) -> Result<bool> {
        let (header, payload) = match self.read_frame(frame) {
            Ok(read) => read,
            Err(error) if may_pass(&error) => return Err(error).cannot("read from the store", self.directory()),
            Err(_) => return self.is_replaced(frame, marks, batch),
        };
        let mut checked = vec![frame.number];
        for (hash, range) in header.objects().filter(|(hash, _)| marks.needs(Prefix::of(hash))) {
            // The batch trusts any copy that is not known to be damaged, so the copies are read first.
            self.check_copies(Prefix::of(hash), &mut checked)?;
            batch.put_under_hash(*hash, header.kind, &payload[range])?;
        }
        Ok(true)
    }

    /// Whether each needed object of a damaged frame has a sound copy elsewhere, which `batch` then keeps.
    fn is_replaced(&self, frame: &Frame, marks: &Marks, batch: &Batch) -> Result<bool> {
        let (mut needed, mut checked) = (Vec::new(), vec![frame.number]);
        self.index.for_each(|prefix, numbers| {
            needed.extend(numbers.filter(|&number| number == frame.number && marks.needs(prefix)).map(|_| prefix));
        });
        needed.iter().try_for_each(|prefix| self.check_copies(*prefix, &mut checked))?;
        batch.flush()?;
        let stays = |copy: &Arc<Frame>| !copy.is_damaged() && batch.keep(&copy.pack);
        Ok(needed.iter().all(|prefix| self.index.frames_with(*prefix).iter().any(stays)))
    }

    /// Reads each frame that has an object, unless it was `checked`, so that any damage is known.
    fn check_copies(&self, prefix: Prefix, checked: &mut Vec<u32>) -> Result<()> {
        for copy in self.index.frames_with(prefix) {
            if !checked.contains(&copy.number) {
                checked.push(copy.number);
                if let Some(error) = self.read_frame(&copy).err().filter(may_pass) {
                    return Err(error).cannot("read from the store", self.directory());
                }
            }
        }
        Ok(())
    }
}

/// The packs that are worth removing or compacting. A damaged pack is left alone while anything may need to be rescued
/// from it.
fn choose_packs(mut packs: Vec<PackUsage>, thoroughness: Thoroughness, pins: &PinHealth) -> Vec<PackUsage> {
    let is_damaged = |usage: &PackUsage| usage.pack.is_flawed() || usage.frames.iter().any(|frame| frame.is_damaged());
    packs.retain(|usage| usage.pack.stage() == PackStage::Synced);
    packs.retain(|usage| !usage.has_last_copy && (matches!(pins, PinHealth::Whole) || !is_damaged(usage)));
    let is_small = |usage: &PackUsage| usage.pack.size() < SMALL_PACK && !usage.pack.shares_blocks;
    let merges = packs.iter().filter(|usage| is_small(usage)).count() > MAX_SMALL_PACKS;
    packs.retain(|usage| {
        let is_wasteful = usage.frames.is_empty() || usage.has_garbage && usage.needed_bytes <= usage.pack.size() / 2;
        let has_garbage_to_drop =
            thoroughness == Thoroughness::Complete && usage.has_garbage && !usage.pack.shares_blocks;
        is_wasteful || has_garbage_to_drop || is_damaged(usage) || merges && is_small(usage)
    });
    packs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_collector_that_is_dying_is_waited_for() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(&directory.path().join("store")).unwrap();
        let dying = Locks::open(&store.folder).unwrap();
        assert!(dying.try_take(Lock::Unrecorded, LockMode::Exclusive).unwrap());
        assert_eq!(store.try_collect_garbage(Thoroughness::Economical).unwrap(), None);
        dying.release(Lock::Unrecorded);
        assert_eq!(store.try_collect_garbage(Thoroughness::Economical).unwrap(), Some(0));
    }
}
