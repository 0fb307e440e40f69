//! Opening a store, and taking in what earlier releases have stored.
//!
//! The packs and roots of format 2 serve in format 3 as they are. What has changed is where they lie: there was a store
//! for each mount point, and an annex inside it for each `run` that found it in use. No step keeps a record of how far
//! it has come. Each can be cut short and taken again, and goes on with the old files that are left.

mod convert;
mod format_1;
pub mod format_2;
mod steps;
mod take_in;

use std::path::Path;
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_store::Store;
pub use take_in::{annexes, main_store, take_in};

use crate::snapshot::Summary;

/// Opens a store, and upgrades it if need be. `on_step` is called for each file that is upgraded.
pub fn open_store(directory: &Path, on_step: &mut dyn FnMut()) -> Result<Arc<Store>> {
    let store = Store::open(directory)?;
    let upgraded = convert::in_place(&store, on_step).and_then(|()| take_in::own_annexes(&store, on_step));
    upgraded.map_err(|error| take_in::unfinished(error, store.directory())).map(|()| store)
}

/// The summary of a pin that is still of format 1, read without upgrading it.
pub fn old_summary(store: &Store, root: &str) -> Option<Summary> {
    let old = format_1::OldRoot::open(&store.anchor().join("roots").join(root)).ok()?.1.summary;
    Some(Summary { id: old.id, taken: old.taken, members: old.members, bytes: old.bytes })
}
