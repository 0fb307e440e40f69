//! Opening a store, and upgrading whatever it has of format 1.
//!
//! Files of the two formats are told apart by their names and first bytes, so the upgrade keeps no
//! record of how far it has come: it goes on with the old files that are left.

mod format_1;
mod steps;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::{PIN, Store, failpoint};
use format_1::OldPack;

use crate::snapshot::Summary;

/// Opens a store, and upgrades it if need be. `on_step` is called for each file that is upgraded.
pub fn open_store(directory: &Path, on_step: &mut dyn FnMut()) -> Result<Arc<Store>> {
    let store = Store::open(directory)?;
    upgrade(&store, on_step).map_err(|error| {
        let (shown, cause) = (show_path(store.directory()), error.message().to_owned());
        error.reworded(format!(
            "cannot finish upgrading the store {shown}: {cause}; nothing is lost, and the next mount goes on with it"
        ))
    })?;
    Ok(store)
}

/// The summary of a pin that is still of format 1, read without upgrading it.
pub fn old_summary(store: &Store, root: &str) -> Option<Summary> {
    let old = format_1::OldRoot::open(&store.anchor().join("roots").join(root)).ok()?.1.summary;
    Some(Summary { id: old.id, taken: old.taken, members: old.members, bytes: old.bytes })
}

fn upgrade(store: &Arc<Store>, on_step: &mut dyn FnMut()) -> Result<()> {
    let (directory, shown) = (store.anchor().join("packs"), store.directory().join("packs"));
    let names =
        fs::read_dir(&directory).and_then(Iterator::collect::<std::io::Result<Vec<_>>>).cannot("read", &shown)?;
    let mut packs: Vec<OldPack> =
        names.iter().filter_map(|entry| OldPack::parse(entry.file_name().to_str()?)).collect();
    let (pins, last_snapshots): (Vec<_>, Vec<_>) =
        store.foreign_roots()?.into_iter().partition(|root| root.starts_with(PIN));
    // Old last snapshots are not converted, since their fingerprints are of no use now. Removing them first makes room.
    last_snapshots.iter().try_for_each(|root| store.remove_root(root).map(drop))?;
    let total = packs.len() + pins.len();
    if total == 0 {
        return Ok(());
    }

    log::info!("upgrading the store {} to format 2, which earlier versions cannot open", show_path(store.directory()));
    let (mut done, mut told) = (0, Instant::now());
    let mut step = || {
        on_step();
        done += 1;
        if done == total || told.elapsed() >= Duration::from_secs(2) {
            log::info!("upgraded {done} of {total} files");
            told = Instant::now();
        }
    };
    let remove =
        |pack: &OldPack| fs::remove_file(directory.join(pack.name())).cannot("remove", &shown.join(pack.name()));
    let mut damaged = Vec::new();
    packs.sort();
    for mut pack in packs {
        match steps::convert_pack(store, &mut pack)? {
            true => remove(&pack)?,
            false => damaged.push(pack),
        }
        failpoint::reached("old-pack-removed");
        step();
    }
    for pin in &pins {
        match steps::convert_pin(store, pin) {
            Err(error) if error.is_damage() => log::warn!("{}; it is left as it is", error.message()),
            converted => converted?,
        }
        step();
    }
    // A damaged pack stays while a pin lacks something. If it is restored from a backup, the next start reads it.
    match damaged.is_empty() || store.are_pins_whole()? {
        true => damaged.iter().try_for_each(remove)?,
        false => damaged.iter().for_each(|pack| {
            log::warn!("{} is damaged, and is kept since a pin may need it", show_path(&shown.join(pack.name())));
        }),
    }
    Ok(())
}
