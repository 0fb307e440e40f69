//! The `snapshot` option: finding a pin or an id in this scope or any other, and importing it into this store.

use std::path::Path;
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, show_path, suggestion};
use collectionfs_store::{Store, is_locked_by_earlier_release};

use super::roots::{SavedRoot, owner_of};
use super::shared::Shared;
use super::state::Collection;
use super::stores::{self, StoreAddress, same_directory};
use crate::config::may_be_id;
use crate::snapshot::{RootOwner, Snapshot};
use crate::uri::CollectionUri;

/// Tells the roots of a collection, or of its source, from the others. Only their pins can be asked for by name.
type IsRelated<'a> = &'a dyn Fn(&SavedRoot) -> bool;

impl Collection {
    /// The snapshot that the `snapshot` option names.
    pub(super) fn find_snapshot(&self, label: &str) -> Result<Snapshot> {
        self.find_kept(label)?.map_err(|pins| not_found(label, &pins, &|root| self.is_related(root)))
    }

    /// The snapshot with this id, if it is pinned in this store or a default one.
    pub(super) fn find_pinned_id(&self, id: Hash) -> Option<Snapshot> {
        let mut addresses = stores::defaults();
        addresses.insert(0, self.address());
        let roots = SavedRoot::all_at(&addresses).0;
        let is_pinned = roots.iter().filter(|root| root.pin.is_some()).filter_map(with_id).any(|(own, _)| own == id);
        is_pinned.then(|| self.find_snapshot(&id.to_hex()).ok())?
    }

    /// The snapshot that a pin's name or an id stands for, or else all the pins that there are.
    pub(super) fn find_kept(&self, label: &str) -> Result<Result<Snapshot, Vec<SavedRoot>>> {
        if let Some(own) = self.pinned(label)? {
            return Ok(Ok(Snapshot::clone(&own)));
        }
        let (own, mut others) = (self.address(), stores::defaults());
        others.retain(|other| !self.scope.is_empty() || !same_directory(&other.directory, &own.directory));
        let mut pins = Vec::new();
        for addresses in [vec![own], others] {
            let (roots, failures) = SavedRoot::all_at(&addresses);
            failures.iter().for_each(|error| log::warn!("{}: passing over a store: {}", self.name, error.message()));
            let candidates = candidates(label, &roots, &|root| self.is_related(root))?;
            let Some(&(id, first)) = candidates.first() else {
                pins.extend(roots.into_iter().filter(|root| root.pin.is_some()));
                continue;
            };
            if let Some(&(other_id, other)) = candidates.iter().find(|(other, _)| *other != id) {
                return Err(Error::unavailable(format!(
                    "`snapshot={}` could mean {} or {}; give one of these ids",
                    one_line(label),
                    describe(id, first),
                    describe(other_id, other)
                )));
            }
            if self.take_in(first)? {
                return self.find_kept(label);
            } else if let Some(warning) = self.owner().and_then(|owner| warning_if_foreign(label, first, &owner)) {
                log::warn!("{}: {warning}", self.name);
            }
            return self.load_root(id, first).map(Ok);
        }
        Ok(Err(pins))
    }

    /// Whether a root is of this collection or of its source.
    pub(super) fn is_related(&self, root: &SavedRoot) -> bool {
        root.key == self.key || self.owner().is_some_and(|owner| root.is_related_to(&owner))
    }

    /// Upgrades the store of a root, if it is an earlier release's. True if the root may have moved or changed.
    fn take_in(&self, root: &SavedRoot) -> Result<bool> {
        let is_elsewhere = !same_directory(&root.store, &root.address.directory);
        if !root.is_old && (!is_elsewhere || is_locked_by_earlier_release(&root.store)) {
            return Ok(false);
        }
        root.address.open(&mut || ())?;
        let now = Store::open_read_only(&root.store).and_then(|store| store.read_root(&root.root));
        Ok(!root.store.join("roots").join(&root.root).exists() || root.is_old && now.is_ok())
    }

    /// Loads the snapshot of a root in any store as one of this store.
    fn load_root(&self, id: Hash, root: &SavedRoot) -> Result<Snapshot> {
        let loaded = match same_directory(&root.store, self.shared.store.directory()) {
            true => Snapshot::load(&self.shared.store, &root.root, self.shared.environment().shared)?,
            false => self.shared.import(&root.store, &root.root)?,
        };
        match loaded {
            Some(snapshot) if !snapshot.is_copied() => Err(Error::unstable(format!(
                "{} was taken with `copy=no`, so its bytes are not kept",
                describe(id, root)
            ))),
            Some(snapshot) if snapshot.id()? == id => snapshot.check_every_part().and_then(|()| snapshot.for_pin()),
            _ => Err(Error::unavailable(format!("{} has just been let go", describe(id, root)))),
        }
    }
}

impl Shared {
    /// Imports a root's snapshot from another store, so that it stays whatever is freed there.
    /// `None` if there is no such root.
    fn import(&self, directory: &Path, root_name: &str) -> Result<Option<Snapshot>> {
        const ATTEMPTS: usize = 8;
        let attempt = || {
            let other = Store::open_read_only(directory)?;
            let Some(root) = other.read_root(root_name)? else { return Ok(None) };
            let _kept = self.store.import_root(&other, &root, self.min_free())?;
            Snapshot::decode(&self.store, root_name, &root.payload, self.environment().shared).map(|it| Some(it.0))
        };
        // Compaction may move objects meanwhile, which looks like damage until the packs are listed again.
        let has_moved = |error: &Error| error.is_damage() || error.raw_os_error() == Some(libc::ENOENT);
        let mut early = std::iter::repeat_with(attempt).take(ATTEMPTS - 1);
        early.find(|result| !result.as_ref().is_err_and(has_moved)).unwrap_or_else(attempt)
    }
}

/// Fails unless `snapshot=label` finds something for the collection with this name and URI, in the store at `address` or
/// in a default one. It makes no store, and changes none. Gives the warnings that a mount would.
pub fn check_is_kept(
    label: &str,
    name: Option<&str>,
    uri: &CollectionUri,
    address: Option<&StoreAddress>,
) -> Result<Vec<String>> {
    let (roots, failures) = SavedRoot::all_at(&Vec::from_iter(address.cloned().into_iter().chain(stores::defaults())));
    let owner = owner_of(name, uri);
    let is_related = |root: &SavedRoot| root.is_related_to(&owner);
    let candidates = candidates(label, &roots, &is_related)?;
    let warnings_of = |(_, root): &(Hash, &SavedRoot)| {
        Vec::from_iter(
            warning_if_foreign(label, root, &owner).into_iter().chain(root.about.warning_about(&uri.options)),
        )
    };
    // A mount would prefer the pin in its own scope, which is likely to be the one that fits best.
    candidates.iter().map(warnings_of).min_by_key(Vec::len).ok_or_else(|| {
        failures.iter().for_each(|error| log::warn!("passing over a store: {}", error.message()));
        not_found(label, &roots, &is_related)
    })
}

/// A pin is found by its collection's name or source. If the other of the two differs, it may be another project's.
fn warning_if_foreign(label: &str, root: &SavedRoot, own: &RootOwner) -> Option<String> {
    let other = root.owner.as_ref().filter(|_| root.pin.as_deref() == Some(label))?;
    let whose = match (&own.name, &other.name) {
        _ if other.source_key != own.source_key => format!("was taken from {}", one_line(&other.source)),
        (Some(own), Some(other)) if own != other => format!("belongs to the collection `{}`", one_line(other)),
        _ => return None,
    };
    Some(format!("it has no pin `{}` of its own, and the one that is used {whose}", one_line(label)))
}

/// The pins of that name, or else the pins with that id, or else the last snapshots with it.
fn candidates<'a>(
    label: &str,
    roots: &'a [SavedRoot],
    is_related: IsRelated<'_>,
) -> Result<Vec<(Hash, &'a SavedRoot)>> {
    let mut found = Vec::new();
    for root in roots.iter().filter(|root| root.pin.as_deref() == Some(label) && is_related(root)) {
        found.extend(root.summary.clone()?.map(|summary| (summary.id, root)));
    }
    let start = label.to_ascii_lowercase();
    for are_pins in [true, false] {
        if found.is_empty() && may_be_id(label) {
            let ids = roots.iter().filter(|root| root.pin.is_some() == are_pins).filter_map(with_id);
            found.extend(ids.filter(|(id, _)| id.to_hex().starts_with(&start)));
        }
    }
    Ok(found)
}

fn not_found(label: &str, roots: &[SavedRoot], is_related: IsRelated<'_>) -> Error {
    let hint = match roots.iter().find(|root| root.pin.as_deref() == Some(label)) {
        Some(root) => format!("; that of {} is served by its id", one_line(&root.collection().label)),
        None => suggestion(label, roots.iter().filter(|it| is_related(it)).filter_map(|it| it.pin.as_deref())),
    };
    Error::unavailable(format!(
        "there is no pin `{}` of this collection, and no such id, among those that `collectionfs snapshots` lists{hint}",
        one_line(label)
    ))
}

/// A root with its snapshot's id, or `None` if it cannot be read. For a last snapshot that may take a pass over its members.
fn with_id(root: &SavedRoot) -> Option<(Hash, &SavedRoot)> {
    let work_out = |store: Arc<Store>| Snapshot::load(&store, &root.root, false).ok()??.id().ok();
    let id = match root.summary.as_ref().ok()? {
        // An upgrade drops the last snapshots.
        _ if root.is_old && root.pin.is_none() => None,
        Some(summary) => Some(summary.id),
        None => work_out(Store::open_read_only(&root.store).ok()?),
    };
    Some((id?, root))
}

fn describe(id: Hash, root: &SavedRoot) -> String {
    let what = root.pin.as_ref().map_or("the last snapshot".into(), |pin| format!("the pin `{}`", one_line(pin)));
    format!("{id} ({what} of {} in {})", one_line(&root.collection().label), show_path(&root.address.path()))
}
