//! Pins that would seem to have vanished, because they are under another mount point or another name.

use std::sync::Arc;

use collectionfs_common::text::{one_line, shell_word, show_path};

use super::registry::Registry;
use super::roots::SavedRoot;
use super::state::Collection;
use super::stores::{self, StoreAddress, same_directory};

/// A notice names this many pins, and counts the rest.
const MAX_NAMES: usize = 3;

impl Registry {
    /// One notice for each group of such pins. `only` is the collection of a mount that has just one.
    /// It is only advice, so a store that cannot be read is passed over.
    pub fn stray_pins(&self, only: Option<&Arc<Collection>>) -> Vec<String> {
        let served = only.map_or_else(|| self.collections(), |only| vec![only.clone()]);
        let here = StoreAddress::of(self.store(), self.scope());
        let mut addresses = stores::defaults();
        if !addresses.iter().any(|address| same_directory(&address.directory, &here.directory)) {
            addresses.insert(0, here.clone());
        }
        let is_here =
            |root: &SavedRoot| root.address.scope == here.scope && same_directory(&root.store, &here.directory);
        let (mut pins, _) = SavedRoot::all_at(&addresses);
        pins.retain(|root| root.pin.is_some());

        let is_shown = |root: &&SavedRoot| is_here(root) && served.iter().any(|it| it.key == root.key);
        let (shown, others): (Vec<_>, Vec<_>) = pins.iter().partition(is_shown);
        let notice = |group: &[&SavedRoot]| {
            let first = group.first()?;
            let label = first.collection().label;
            let (store, owner) = (shell_word(&show_path(&first.address.path())), shell_word(&label));
            let listing = format!("`collectionfs snapshots --store {store} {owner}` lists them");
            // Where a name is shared but the source is known to differ, the pins are another project's.
            let is_successor = |it: &&Arc<Collection>| match (&first.owner, it.owner()) {
                (Some(_), Some(own)) => first.is_of_source(&own.source_key),
                _ => it.is_related(first),
            };
            let Some(successor) = served.iter().find(is_successor) else {
                let was_named = first.owner.as_ref().is_none_or(|owner| owner.name.is_some());
                let names = some_names(group.iter().filter_map(|root| root.pin.as_deref()))?;
                return (only.is_none() && is_here(first) && was_named).then(|| {
                    format!(
                        "the store has pins ({names}) of {}, a collection that was renamed or removed; {listing}, \
                         and the option `snapshot=ID` serves one",
                        one_line(&label)
                    )
                });
            };
            let is_known =
                |name: &str| shown.iter().any(|it| it.key == successor.key && it.pin.as_deref() == Some(name));
            let names = some_names(group.iter().filter_map(|root| root.pin.as_deref()).filter(|it| !is_known(it)))?;
            let place = match is_here(first) {
                true => format!("as {}", one_line(&label)),
                false => "under another mount point".into(),
            };
            // A user who gives the option `snapshot` has found the pins already.
            successor.definition().snapshot.is_none().then(|| {
                format!(
                    "{}: its source has pins ({names}) that were made {place}; {listing}, \
                     and the option `snapshot=PIN` serves one",
                    successor.name
                )
            })
        };
        others.chunk_by(|a, b| (&a.address, &a.key) == (&b.address, &b.key)).filter_map(notice).collect()
    }
}

/// `None` if there are none.
fn some_names<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<String> {
    let first: Vec<String> = names.by_ref().take(MAX_NAMES).map(|name| format!("`{}`", one_line(name))).collect();
    match names.count() {
        _ if first.is_empty() => None,
        0 => Some(first.join(", ")),
        more => Some(format!("{} and {more} more", first.join(", "))),
    }
}
