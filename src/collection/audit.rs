//! `verify`: checking the store, and naming what its damage costs.

use std::collections::BTreeMap;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{count, one_line, show};
use collectionfs_store::{Audit, Store, is_pin, pin_name};

use super::shared::Warn;
use super::state::Collection;
use crate::snapshot::Snapshot;

/// Hashes all that is kept, and names each member of a collection or a pin that cannot be read.
pub fn verify(store: &Arc<Store>, collections: &[Arc<Collection>], warn: Warn<'_>) -> Result<Audit> {
    for (name, current) in collections.iter().filter_map(|it| Some((&it.name, it.current()?))) {
        if current.is_remote() {
            warn(format!("{name}: its members are in a remote, and were not checked; give `verify` the remote's URI"));
        } else if !current.is_copied() {
            warn(format!("{name}: `copy=no` keeps no bytes, so its members were not checked"));
        }
    }
    let mut audit = store.verify()?;
    if audit.damage.is_empty() {
        return Ok(audit);
    }
    for collection in collections {
        let lost = collection.current().map_or(Ok(Vec::new()), |current| losses(&current))?;
        audit.damage.extend(lost.iter().map(|loss| Error::damage(format!("{}: {loss}", collection.name))));
    }
    // Pins share most of their members, so each loss is one line that names its pins.
    let mut pins_by_loss = BTreeMap::<String, Vec<String>>::new();
    let mut roots = store.root_names()?;
    roots.sort();
    for root in roots.iter().filter(|root| is_pin(root)) {
        let name = format!("`{}`", one_line(pin_name(root)));
        match Snapshot::load(store, root, false) {
            Ok(pin) => {
                let lost = pin.map_or(Ok(Vec::new()), |pin| losses(&pin))?;
                lost.into_iter().for_each(|loss| pins_by_loss.entry(loss).or_default().push(name.clone()));
            }
            Err(error) => audit.damage.push(error.at(format_args!("pin {name}"))),
        }
    }
    let line = |(loss, pins): (String, Vec<String>)| Error::damage(format!("pin {}: {loss}", pins.join(", ")));
    audit.damage.extend(pins_by_loss.into_iter().map(line));
    Ok(audit)
}

fn losses(snapshot: &Snapshot) -> Result<Vec<String>> {
    let (paths, gaps) = snapshot.damage()?;
    let pages = gaps.iter().map(|gap| {
        let entries = count(gap.positions.end - gap.positions.start, "name");
        let first = if gap.first_key.is_empty() { ".".into() } else { show(&gap.first_key) };
        format!("the page that lists {entries} from {first} on cannot be read")
    });
    let mut lines: Vec<String> =
        paths.iter().map(|path| format!("{} cannot be read", show(path))).chain(pages).collect();
    lines.sort();
    lines.dedup();
    Ok(lines)
}
