//! A snapshot as a root of the store: links to its tables, and the little that is not in those.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Existing, Link, Object, Store, Table};
use serde::{Deserialize, Serialize};

use super::about::About;
use super::directory::Directory;
use super::orders::OrderLinks;
use super::tree::{Basis, Contents, Snapshot};
use crate::local::Access;
use crate::resolve::Name;

/// The payload of a snapshot's root. This is the store's format: moving, removing or adding a field needs a new
/// version.
#[derive(Serialize, Deserialize)]
struct Manifest {
    /// `None` if nobody had asked for the id when the root was saved. A pin always has one.
    id: Option<Hash>,
    taken: Timestamp,
    orders: OrderLinks,
    directories: Option<Link>,
    skipped: Option<Link>,
    top: Directory,
    lists: Access,
    narrowed: bool,
    copied: bool,
    /// The draft's rows, its layout, and whether it was of a directory.
    basis: Option<(Option<Link>, u8, bool)>,
}

/// The collection that a root was saved for. It is stored after the manifest, and before the [`About`]. It is empty, or
/// missing, in a pin that was upgraded from format 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RootOwner {
    /// `None` for a collection that is known by its URI alone.
    pub name: Option<String>,
    /// The source's URI for people to read, without credentials or the query, which may hold a signature.
    pub source: String,
    /// The key that the source's pins would have if it were mounted by itself.
    pub source_key: String,
}

/// What a mounted snapshot has besides its root. The next daemon of the mount needs it to show the same.
#[derive(Serialize, Deserialize)]
pub struct MountState {
    pub serial: u64,
    signature: u64,
    private: bool,
    changed_directories: Arc<HashMap<Name, (u64, Timestamp)>>,
}

impl Snapshot {
    pub fn mount_state(&self) -> MountState {
        let Self { serial, signature, private, .. } = *self;
        MountState { serial, signature, private, changed_directories: self.changed_directories.clone() }
    }

    pub fn with_mount_state(self, state: MountState) -> Self {
        let MountState { serial, signature, private, changed_directories } = state;
        Self { serial, signature, private, changed_directories, ..self }
    }

    /// Writes the snapshot to the store as a root, durably, with what the next capture needs to start from it.
    /// False if an `existing` root is kept.
    pub fn save(&self, root_name: &str, owner: Option<&RootOwner>, min_free: u64, existing: Existing) -> Result<bool> {
        let (tables, payload) = self.encode(owner)?;
        self.store().write_root(root_name, &tables, &payload, min_free, existing)
    }

    /// The top pages of its tables, and the payload of its root.
    pub fn encode(&self, owner: Option<&RootOwner>) -> Result<(Vec<Object>, Vec<u8>)> {
        let Contents { orders, directories, skipped, top, lists, narrowed, copied } = &self.contents;
        let manifest = Manifest {
            id: self.id.get().copied(),
            taken: self.taken,
            orders: orders.links(),
            directories: directories.top().cloned(),
            skipped: skipped.top().cloned(),
            top: top.clone(),
            lists: *lists,
            narrowed: *narrowed,
            copied: *copied,
            basis: self.basis.as_ref().map(|basis| (basis.rows.top().cloned(), basis.layout, basis.from_directory)),
        };
        let Manifest { orders, directories, skipped, basis, .. } = &manifest;
        let others = [directories, skipped].into_iter().chain(basis.iter().map(|it| &it.0));
        let tables: Vec<_> = orders.iter().chain(others.flatten()).map(|link| link.page).collect();
        let payload = (&manifest, owner.cloned().unwrap_or_default(), &self.about);
        Ok((tables, postcard::to_stdvec(&payload).map_err(Error::other)?))
    }

    /// The same snapshot as a pin keeps it: with its id, and without its draft.
    pub fn for_pin(&self) -> Result<Self> {
        self.id().map(|_| Self { basis: None, ..self.clone() })
    }

    /// Reads the root and no page. In a `shared` mount, a snapshot whose modes were not narrowed for one is private.
    pub fn load(store: &Arc<Store>, root_name: &str, shared: bool) -> Result<Option<Self>> {
        let Some(root) = store.read_root(root_name)? else { return Ok(None) };
        Self::decode(store, root_name, &root.payload, shared).map(|(snapshot, _)| Some(snapshot))
    }

    /// The snapshot in a root's payload. Something must keep its tables in the store during the call. `root_name` is
    /// for messages.
    pub fn decode(
        store: &Arc<Store>,
        root_name: &str,
        payload: &[u8],
        shared: bool,
    ) -> Result<(Self, Option<RootOwner>)> {
        let senseless = |_| store.damaged_root(root_name, "it makes no sense");
        let (manifest, rest): (Manifest, _) = postcard::take_from_bytes(payload).map_err(senseless)?;
        let (owner, rest): (RootOwner, _) = take_if_present(rest).map_err(senseless)?;
        let (about, _): (Arc<About>, _) = take_if_present(rest).map_err(senseless)?;
        let owner = Some(owner).filter(|owner| *owner != RootOwner::default());
        let Manifest { id, taken, top, lists, narrowed, copied, .. } = manifest;
        let (directories, skipped) = (Table::new(store, manifest.directories), Table::new(store, manifest.skipped));
        let orders = manifest.orders.into_orders(store);
        let contents = Contents { orders, directories, top, skipped, lists, narrowed, copied };
        let basis = manifest.basis.map(|(rows, layout, from_directory)| Basis {
            rows: Table::new(store, rows),
            layout,
            from_directory,
        });
        let id = Arc::new(id.map_or_else(OnceLock::new, OnceLock::from));
        Ok((Self { private: shared && !narrowed, about, ..Self::new(contents, basis, taken, id) }, owner))
    }
}

/// Takes a value that earlier releases did not write.
fn take_if_present<'a, T: Default + Deserialize<'a>>(bytes: &'a [u8]) -> postcard::Result<(T, &'a [u8])> {
    if bytes.is_empty() { Ok((T::default(), bytes)) } else { postcard::take_from_bytes(bytes) }
}
