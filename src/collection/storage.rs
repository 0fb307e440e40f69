//! A registry's use of its store: how large and how sound that is, and freeing its garbage.

use std::sync::atomic::Ordering;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{Thoroughness, is_pin};

use super::registry::Registry;
use super::saved::drop_last_snapshots;

impl Registry {
    /// What the pins of its scope lack, as far as is known without reading members.
    pub fn pin_damage(&self) -> Option<Error> {
        let mut pins = self.store().root_names_in(self.scope()).ok()?;
        pins.retain(|root| is_pin(root));
        self.store().pin_damage(pins)
    }

    /// The bytes in the store, with what it has cached of remotes.
    pub fn stored_bytes(&self) -> u64 {
        let _ = self.store().find_packs();
        self.store().size() + self.shared.remote_cache.size()
    }

    /// Says that some object may have become garbage.
    pub fn nudge_gc_thread(&self) {
        self.shared.gc_thread.nudge();
    }

    /// Frees all that no process needs. Returns the bytes freed.
    pub fn collect_garbage(&self) -> Result<u64> {
        self.save_all();
        self.store().collect_garbage(Thoroughness::Complete)
    }

    /// Like [`Registry::collect_garbage`], but first removes the last snapshots that no process is using: those of its
    /// own scope or, if that is the empty one, of every scope. The cache of remotes goes too, unless the store has other users.
    pub fn collect_caches(&self) -> Result<u64> {
        let store = self.store();
        drop_last_snapshots(
            store,
            if self.scope().is_empty() { store.root_names()? } else { store.root_names_in(self.scope())? },
        )?;
        let freed = if store.has_other_users()? { 0 } else { self.shared.remote_cache.clear() };
        Ok(freed + self.collect_garbage()?)
    }

    /// Saves each current snapshot, since the one that a live collection saved last may keep members that have gone.
    fn save_all(&self) {
        self.all().iter().for_each(|collection| collection.save_now());
    }

    /// Takes note of what another process has done to the store.
    pub fn store_changed(&self) {
        self.all().iter().for_each(|collection| collection.recheck_pins());
        self.store().close_packs();
    }

    /// Tells other processes exactly what this one still needs, since one of them is about to collect garbage.
    pub fn let_go(&self) -> Result<()> {
        self.save_all();
        self.store().renew_temporary_roots().map(drop)
    }

    pub fn has_unpinned(&self) -> bool {
        self.shared.has_unpinned.load(Ordering::Relaxed)
    }

    /// Frees garbage, for a process that ends before the gc thread would run.
    pub fn tidy(&self) {
        self.shared.gc_thread.collect_now(self.store());
    }
}
