//! Opening a remote's snapshots. One request makes a snapshot ready, and the rest is fetched as it is read.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_store::{PackName, Store};
use parking_lot::Mutex;

use super::address::Remote;
use super::cache::ExtentCache;
use super::fetch::Fetcher;
use super::format::{IDS, NAMES, PACKS, PushedRoot, TopPage};
use super::supply::RemoteSupplier;
use crate::local::{Access, PermissionMask};
use crate::resolve::Environment;
use crate::snapshot::{Snapshot, Summary};

/// Opens the snapshots of one remote, in a store that fetches their objects on demand.
pub struct RemoteReader {
    pub(super) supplier: Arc<RemoteSupplier>,
    store: Arc<Store>,
    /// Held while a root is taken in, so that one thread does not prune what another has just learnt.
    opening: Mutex<()>,
}

impl RemoteReader {
    pub fn new(remote: Remote, cache: Arc<ExtentCache>, environment: &Environment) -> Self {
        let origin = blake3::hash(remote.shown().as_bytes()).as_bytes().as_chunks().0[0];
        let supplier = Arc::new(RemoteSupplier::new(Fetcher::new(remote, cache, &environment.limits)));
        Self { store: Store::supplied_by(supplier.clone(), origin), supplier, opening: Mutex::default() }
    }

    pub(super) fn remote(&self) -> &Remote {
        &self.supplier.fetcher.remote
    }

    /// The snapshot that a name stands for now. If the name is an id, the whole member list is
    /// fetched and checked against that, unless `known` is that very snapshot.
    pub fn open(&self, name: &str, known: Option<&Snapshot>, environment: &Environment) -> Result<Snapshot> {
        let PushedRoot { outline, tops, packs } = self.remote().root(name)?;
        environment.limits.check_members(outline.most_rows().try_into().unwrap_or(usize::MAX))?;
        let snapshot =
            Snapshot::of_outline(&self.store, outline, environment.shared && !self.is_public(name, environment)?);
        self.learn_root(tops, packs);
        if let Ok(id) = Hash::from_hex(name)
            && !known.is_some_and(|known| known.is_same_as(&snapshot) && known.lazy_id().get() == Some(&id))
        {
            self.check_list(&snapshot, id)?;
        }
        Ok(snapshot)
    }

    /// Takes in the root of a snapshot that was just made, and forgets what only snapshots that have gone needed.
    fn learn_root(&self, tops: Vec<TopPage>, packs: Vec<PackName>) {
        let _opening = self.opening.lock();
        self.supplier.learn_root(tops, packs);
        let held = self.store.held_objects();
        // A page that an earlier snapshot had too may have a new location table, which is learnt only by loading it again.
        // This comes after `held` is taken, so that no page stays cached whose locations are pruned.
        self.store.forget_pages();
        self.supplier.keep_locations_below(&held);
    }

    /// Fails unless every table of a snapshot is just what a push of members with this id would give.
    pub(super) fn check_list(&self, snapshot: &Snapshot, id: Hash) -> Result<()> {
        let rebuilt = snapshot.portable()?.outline()?;
        match rebuilt.id == id && rebuilt == snapshot.outline()? {
            true => Ok(()),
            false => {
                Err(Error::damage(format!("{}: its list of members does not give the id {id}", self.remote().shown())))
            }
        }
    }

    /// Whether other users could have read the snapshot themselves.
    pub(super) fn is_public(&self, name: &str, environment: &Environment) -> Result<bool> {
        let Some(directory) = collectionfs_common::uri::file_path(&self.remote().url) else {
            return self.remote().storage.is_anonymous();
        };
        let (permission_mask, open) = (PermissionMask::new(&environment.excluded_paths), Access::ours(0o444));
        let by_id = Hash::from_hex(name).ok().map(|id| format!("{IDS}{id}"));
        let files = [by_id.unwrap_or_else(|| format!("{NAMES}{name}")), PACKS.into()];
        Ok(files.iter().all(|file| permission_mask.narrow(open, &directory.join(file)) == open))
    }
}

impl Remote {
    /// What the root of a name says of its snapshot.
    pub fn summary(&self, name: &str) -> Result<Summary> {
        Snapshot::of_outline(&Store::in_memory(), self.root(name)?.outline, false).summary()
    }
}
