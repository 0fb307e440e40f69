//! What a store has saved, and for which collections, read without taking its lock.

use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{PIN, Store};
use serde::{Deserialize, Serialize};

use crate::snapshot::{RootOwner, Snapshot, Summary};
use crate::uri::CollectionUri;

/// Roots whose names start with this are last snapshots.
pub(super) const LAST: &str = "last.";

/// What the roots of a named collection are filed under.
pub fn key_of_name(name: &str) -> String {
    key(&format!("name {name}"))
}

/// What the roots of a collection without a name are filed under. Options do not count, so changing one loses no pin.
pub fn key_of_source(uri: &CollectionUri) -> String {
    key(&format!("uri {}", uri.identity()))
}

fn key(identity: &str) -> String {
    blake3::hash(identity.as_bytes()).to_hex()[..16].to_owned()
}

/// A collection as a store knows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredCollection {
    pub key: String,
    /// The collection's name, else its source, else its key. With `--store`, the commands take any of these.
    pub label: String,
    /// Whether the command gave options that decide the members.
    pub has_options: bool,
    /// The names that a last snapshot has if it was taken with the options given.
    pub roots: Vec<String>,
    /// The `snapshot` option, if that was given.
    pub snapshot: Option<String>,
}

/// A pin, or a collection's last snapshot.
pub struct SavedRoot {
    pub store: PathBuf,
    pub root: String,
    pub key: String,
    /// `None` for a last snapshot.
    pub pin: Option<String>,
    /// `None` if no root of its collection says, as after an upgrade.
    pub owner: Option<RootOwner>,
    /// `None` for a last snapshot whose id was never worked out.
    pub summary: Result<Option<Summary>>,
    /// Its store has to be upgraded before it can be served.
    pub is_old: bool,
}

impl SavedRoot {
    /// The roots of a store, in the order of their names. A root that cannot be read is listed with its error.
    pub fn all_in(directory: &Path) -> Result<Vec<Self>> {
        let store = Store::visit_roots(directory)?;
        let (mut names, mut roots) = (store.root_names()?, Vec::new());
        names.sort();
        for root in names {
            let Some((key, rest)) =
                root.strip_prefix(PIN).or(root.strip_prefix(LAST)).and_then(|it| it.split_once('.'))
            else {
                continue;
            };
            let (key, pin) = (key.to_owned(), root.starts_with(PIN).then(|| rest.to_owned()));
            // Its daemon may have removed it meanwhile.
            let Some(read) = store.read_root(&root).transpose() else { continue };
            let (summary, owner, is_old) =
                match read.and_then(|read| Snapshot::decode(&store, &root, &read.payload, false)) {
                    Ok((snapshot, owner)) => {
                        (snapshot.lazy_id().get().map(|_| snapshot.summary()).transpose(), owner, false)
                    }
                    Err(error) => match crate::upgrade::old_summary(&store, &root) {
                        Some(summary) => (Ok(Some(summary)), None, true),
                        None => (Err(error), None, false),
                    },
                };
            roots.push(Self { store: directory.into(), root, key, pin, owner, summary, is_old });
        }
        for position in 0..roots.len() {
            if roots[position].owner.is_none() {
                let mut siblings = roots.iter().filter(|other| other.key == roots[position].key);
                roots[position].owner = siblings.find_map(|other| other.owner.clone());
            }
        }
        Ok(roots)
    }

    /// The roots of several stores, and the errors of the stores that cannot be read.
    pub fn all_in_each(directories: &[PathBuf]) -> (Vec<Self>, Vec<Error>) {
        let (mut roots, mut failures) = (Vec::new(), Vec::new());
        for directory in directories {
            Self::all_in(directory).map_or_else(|error| failures.push(error), |own| roots.extend(own));
        }
        (roots, failures)
    }

    pub fn collection(&self) -> StoredCollection {
        let label = self.owner.as_ref().map_or(&self.key, |owner| owner.name.as_ref().unwrap_or(&owner.source));
        StoredCollection { key: self.key.clone(), label: label.clone(), ..StoredCollection::default() }
    }

    pub fn is_of_source(&self, source_key: &str) -> bool {
        self.key == source_key || self.owner.as_ref().is_some_and(|owner| owner.source_key == source_key)
    }

    pub fn is_of_name(&self, name: &str) -> bool {
        self.key == key_of_name(name) || self.owner.as_ref().is_some_and(|owner| owner.name.as_deref() == Some(name))
    }
}
