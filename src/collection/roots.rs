//! What a store has saved, and for which collections. Listing it changes nothing, not even a store of an earlier release.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::show_without_query;
use collectionfs_store::{PIN, Store, split_root_name};
use serde::{Deserialize, Serialize};

use super::stores::StoreAddress;
use crate::snapshot::{About, RootOwner, Snapshot, Summary};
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

/// What a collection writes in its roots. `name` is `None` for one that is known by its URI alone.
pub fn owner_of(name: Option<&str>, uri: &CollectionUri) -> RootOwner {
    RootOwner { name: name.map(str::to_owned), source: show_without_query(&uri.source), source_key: key_of_source(uri) }
}

fn key(identity: &str) -> String {
    blake3::hash(identity.as_bytes()).to_hex()[..16].to_owned()
}

/// A collection as a store knows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredCollection {
    pub scope: String,
    pub key: String,
    /// The collection's name, else its source, else its key. With `--store`, the commands take any of these.
    pub label: String,
    /// Whether the command gave options that decide the members.
    pub has_options: bool,
    /// Those options, as a snapshot records them.
    pub options: Vec<(String, String)>,
    /// What the root of a last snapshot ends in, if an earlier release took it with those options.
    pub earlier_settings: Vec<String>,
    /// The `snapshot` option, if that was given.
    pub snapshot: Option<String>,
}

/// A pin, or a collection's last snapshot.
pub struct SavedRoot {
    /// The store and scope that it is in, or will be in once an earlier release's store has been taken in.
    pub address: StoreAddress,
    /// The store that has it now, and its name there.
    pub store: PathBuf,
    pub root: String,
    pub key: String,
    /// `None` for a last snapshot.
    pub pin: Option<String>,
    /// `None` if no root of its collection says, as after an upgrade.
    pub owner: Option<RootOwner>,
    /// `None` for a last snapshot whose id was never worked out.
    pub summary: Result<Option<Summary>>,
    pub about: Arc<About>,
    /// Its store has to be upgraded before it can be served.
    pub is_old: bool,
}

impl SavedRoot {
    /// The roots at some addresses, and the errors of the stores that cannot be read. An empty scope stands for all.
    pub fn all_at(addresses: &[StoreAddress]) -> (Vec<Self>, Vec<Error>) {
        let (mut roots, mut failures) = (Vec::<Self>::new(), Vec::new());
        for (address, directory) in
            addresses.iter().flat_map(|it| it.directories().into_iter().map(move |dir| (it, dir)))
        {
            let scope = if directory == address.directory { &address.scope } else { "" };
            Self::all_in(&directory, scope).map_or_else(|error| failures.push(error), |own| roots.extend(own));
        }
        (roots, failures)
    }

    /// The roots of one store, in the order of their names. A root that cannot be read is listed with its error.
    fn all_in(directory: &Path, scope: &str) -> Result<Vec<Self>> {
        let (store, own_address) = (Store::open_read_only(directory)?, StoreAddress::given(directory));
        let mut names = if scope.is_empty() { store.root_names()? } else { store.root_names_in(scope)? };
        names.sort();
        let mut roots = Vec::new();
        for root in names {
            let (scope, file) = split_root_name(&root);
            let Some((key, rest)) =
                file.strip_prefix(PIN).or(file.strip_prefix(LAST)).and_then(|it| it.split_once('.'))
            else {
                continue;
            };
            let (key, pin) = (key.to_owned(), file.starts_with(PIN).then(|| rest.to_owned()));
            let address = if scope.is_empty() {
                own_address.clone()
            } else {
                StoreAddress { scope: scope.into(), ..own_address.clone() }
            };
            // Another process may have removed it meanwhile.
            let Some(read) = store.read_root(&root).transpose() else { continue };
            let (summary, owner, about, is_old) =
                match read.and_then(|read| Snapshot::decode(&store, &root, &read.payload, false)) {
                    Ok((it, owner)) => (it.lazy_id().get().map(|_| it.summary()).transpose(), owner, it.about, false),
                    Err(error) => match crate::upgrade::old_summary(&store, &root) {
                        Some(summary) => (Ok(Some(summary)), None, Arc::default(), true),
                        None => (Err(error), None, Arc::default(), false),
                    },
                };
            roots.push(Self { address, store: directory.into(), root, key, pin, owner, summary, about, is_old });
        }
        // A pin that was upgraded from format 1 learns its owner from another root of its collection.
        for position in 0..roots.len() {
            if roots[position].owner.is_none() {
                let is_sibling = |other: &&Self| other.key == roots[position].key;
                roots[position].owner = roots.iter().filter(is_sibling).find_map(|other| other.owner.clone());
            }
        }
        Ok(roots)
    }

    pub fn collection(&self) -> StoredCollection {
        let label = self.owner.as_ref().map_or(&self.key, |owner| owner.name.as_ref().unwrap_or(&owner.source));
        StoredCollection {
            scope: self.address.scope.clone(),
            key: self.key.clone(),
            label: label.clone(),
            ..StoredCollection::default()
        }
    }

    /// Whether the root is of a collection with the same source or the same name as `owner`.
    pub fn is_related_to(&self, owner: &RootOwner) -> bool {
        self.is_of_source(&owner.source_key) || owner.name.as_ref().is_some_and(|name| self.is_of_name(name))
    }

    pub fn is_of_source(&self, source_key: &str) -> bool {
        self.key == source_key || self.owner.as_ref().is_some_and(|owner| owner.source_key == source_key)
    }

    pub fn is_of_name(&self, name: &str) -> bool {
        self.key == key_of_name(name) || self.owner.as_ref().is_some_and(|owner| owner.name.as_deref() == Some(name))
    }
}
