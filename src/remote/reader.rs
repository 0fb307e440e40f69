//! Opening a remote's snapshots. One request makes a snapshot ready, and the rest is fetched as it is read.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_store::Store;
use parking_lot::Mutex;

use super::address::Remote;
use super::cache::ExtentCache;
use super::fetch::Fetcher;
use super::format::{IDS, NAMES, PACKS, Placement, PushedRoot};
use super::names::FoundRoot;
use super::open_root::{OpenedBy, cached_placement, wholly_cached};
use super::read_stats::ReadStats;
use super::supply::RemoteSupplier;
use crate::local::{Access, PermissionMask};
use crate::resolve::Environment;
use crate::snapshot::Snapshot;

/// Opens the snapshots of one remote, in a store that fetches their objects on demand.
pub struct RemoteReader {
    pub(super) supplier: Arc<RemoteSupplier>,
    store: Arc<Store>,
    /// Held while a root is added, so that one thread does not prune the locations that another has just recorded.
    opening: Mutex<()>,
}

impl RemoteReader {
    pub fn new(remote: Remote, cache: Arc<ExtentCache>, stats: Arc<ReadStats>) -> Self {
        let tag = blake3::hash(remote.shown().as_bytes()).as_bytes().as_chunks().0[0];
        let supplier = Arc::new(RemoteSupplier::new(Fetcher::new(remote, cache, stats)));
        Self { store: Store::supplied_by(supplier.clone(), tag), supplier, opening: Mutex::default() }
    }

    pub(super) fn remote(&self) -> &Remote {
        &self.supplier.fetcher.remote
    }

    /// The snapshot that a name, an id or a unique prefix of an id stands for now. For an id, the whole member list is
    /// fetched and checked against that, unless `known` is that very snapshot.
    pub fn open(&self, label: &str, known: Option<&Snapshot>, environment: &Environment) -> Result<Snapshot> {
        let from_cache = |opened_by| {
            let id = Hash::from_hex(label).ok()?;
            let (root, placement) = wholly_cached(&self.supplier.fetcher, id, opened_by)?;
            let snapshot = self.snapshot_of(root, Some(placement), opened_by, environment.shared, environment).ok()?;
            self.checked(snapshot, Some(id), known).ok()
        };
        // An id never changes what it serves, so the server is needed only to learn whether other users may read it.
        if !environment.shared
            && let Some(cached) = from_cache(OpenedBy::Id)
        {
            return Ok(cached);
        }
        let from_server = self.open_from_server(label, known, environment);
        from_server.or_else(|error| [OpenedBy::Id, OpenedBy::Name].into_iter().find_map(from_cache).ok_or(error))
    }

    fn open_from_server(&self, label: &str, known: Option<&Snapshot>, environment: &Environment) -> Result<Snapshot> {
        let FoundRoot { root, id, file_size } = self.remote().root(label)?;
        self.supplier.fetcher.stats.note_fetched(file_size);
        let label = id.map_or(label.into(), |id| id.to_string());
        let private = environment.shared && !self.is_public(&label, environment)?;
        let opened_by = if id.is_some() { OpenedBy::Id } else { OpenedBy::Name };
        let placement = cached_placement(&self.supplier.fetcher, &root, opened_by);
        self.checked(self.snapshot_of(root, placement, opened_by, private, environment)?, id, known)
    }

    /// The snapshot of a root, to be read from `placement` if that is given.
    pub(super) fn snapshot_of(
        &self,
        root: PushedRoot,
        placement: Option<Placement>,
        opened_by: OpenedBy,
        private: bool,
        environment: &Environment,
    ) -> Result<Snapshot> {
        environment.limits.check_members(root.outline.most_rows().try_into().unwrap_or(usize::MAX))?;
        let mut snapshot = Snapshot::of_outline(&self.store, root.outline.clone(), private);
        snapshot.about = root.description().into_about().into();
        let _opening = self.opening.lock();
        self.supplier.add_root(root, placement, opened_by, snapshot.size().1);
        let guarded = self.store.guarded_objects();
        // A page that an earlier snapshot had too may have a new location table, which is learnt only by loading it again.
        // This comes after `guarded` is taken, so that no page stays cached whose locations are pruned.
        self.store.forget_pages();
        self.supplier.keep_only_below(guarded);
        Ok(snapshot)
    }

    /// Checks a snapshot against the id that it was asked for by, if any.
    fn checked(&self, snapshot: Snapshot, id: Option<Hash>, known: Option<&Snapshot>) -> Result<Snapshot> {
        let is_known = |id| known.is_some_and(|it| it.is_same_as(&snapshot) && it.lazy_id().get() == Some(id));
        id.iter().filter(|id| !is_known(id)).try_for_each(|id| self.check_list(&snapshot, *id))?;
        Ok(snapshot)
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
