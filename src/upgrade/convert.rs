//! Converting the packs and pins of format 1, which are told from later ones by their names and first bytes.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::{Store, failpoint, is_foreign_root, is_pin};

use super::format_1::OldPack;
use super::steps;

/// Converts whatever the store itself has of format 1.
pub fn in_place(store: &Arc<Store>, on_step: &mut dyn FnMut()) -> Result<()> {
    let packs = store.anchor().join("packs");
    if old_packs(&packs)?.is_empty() && old_roots(store, "")?.is_empty() {
        return Ok(());
    }
    let _one_process_at_a_time = store.lock("upgrade")?;
    convert(store, "", store.anchor(), store.directory(), on_step).map(drop)
}

fn old_packs(directory: &Path) -> Result<Vec<OldPack>> {
    let entries = fs::read_dir(directory).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let parse = |entry: &fs::DirEntry| OldPack::parse(entry.file_name().to_str()?);
    Ok(entries.cannot("read", directory)?.iter().filter_map(parse).collect())
}

fn old_roots(store: &Store, scope: &str) -> Result<Vec<String>> {
    let mut names = store.root_names_in(scope)?;
    names.retain(|name| is_foreign_root(&store.anchor().join("roots").join(name)));
    Ok(names)
}

/// Converts the old packs of the store at `from`, which messages call `shown`, and then the old pins that `store` has
/// in `scope`. Until those are converted they cannot be read, so no garbage collection frees what they need. False if
/// a damaged old pack is left.
pub fn convert(store: &Arc<Store>, scope: &str, from: &Path, shown: &Path, on_step: &mut dyn FnMut()) -> Result<bool> {
    let (directory, shown_packs) = (from.join("packs"), shown.join("packs"));
    let mut packs = old_packs(&directory)?;
    let (pins, last_snapshots): (Vec<_>, Vec<_>) = old_roots(store, scope)?.into_iter().partition(|root| is_pin(root));
    // Old last snapshots are not converted, since their fingerprints are of no use now. Removing them first makes room.
    last_snapshots.iter().try_for_each(|root| store.remove_root(root).map(drop))?;
    let total = packs.len() + pins.len();
    if total == 0 {
        return Ok(true);
    }

    log::info!("upgrading the store {} to format 3, which earlier versions cannot open", show_path(shown));
    let (mut done, mut last_logged) = (0, Instant::now());
    let mut step = || {
        on_step();
        done += 1;
        if done == total || last_logged.elapsed() >= Duration::from_secs(2) {
            log::info!("upgraded {done} of {total} files");
            last_logged = Instant::now();
        }
    };
    let remove =
        |pack: &OldPack| fs::remove_file(directory.join(pack.name())).cannot("remove", &shown_packs.join(pack.name()));
    let mut damaged = Vec::new();
    packs.sort();
    for mut pack in packs {
        match steps::convert_pack(store, &directory, &shown_packs, &mut pack)? {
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
    if damaged.is_empty() || store.are_pins_whole(store.root_names_in(scope)?)? {
        return damaged.iter().try_for_each(remove).map(|()| true);
    }
    for pack in damaged {
        log::warn!("{} is damaged, and is kept since a pin may need it", show_path(&shown_packs.join(pack.name())));
    }
    Ok(false)
}
