//! Who may see a snapshot's directories and lists.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use crate::local::{Access, Gatekeeper};
use crate::resolve::Name;
use crate::uri::Layout;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Permissions {
    /// Directories that mirror one at the source.
    pub mirrored: BTreeMap<Name, Access>,
    /// Any other directory.
    pub directory: Access,
    /// The files of `.collection/`, which tell of every member.
    pub lists: Access,
    /// These, and the members' modes, are fit for a mount that other users can enter.
    pub narrowed: bool,
}

impl Permissions {
    pub fn private() -> Self {
        Self { mirrored: BTreeMap::new(), directory: Access::ours(0o500), lists: Access::ours(0o400), narrowed: true }
    }

    /// `public` says whether the resolver lets others see its list at all.
    pub fn of(draft: &Draft, public: bool, gatekeeper: Option<&Gatekeeper>) -> Self {
        let mut names = Access::ours(if public || gatekeeper.is_none() { 0o444 } else { 0o400 });
        let mut mirrored: BTreeMap<_, _> = draft.directories.iter().map(|(name, d)| (name.clone(), d.access)).collect();
        let mut lists = names;
        if let Some(gatekeeper) = gatekeeper {
            let listings = draft.directories.values().map(|directory| &directory.witness).chain(&draft.witnesses);
            names = listings.fold(names, |names, listing| gatekeeper.narrow(names, &listing.path));
            for (access, directory) in mirrored.values_mut().zip(draft.directories.values()) {
                *access = gatekeeper.narrow(*access, &directory.witness.path);
            }
            let documents = draft.rows.iter().filter_map(|row| row.document());
            lists = documents.fold(names, |lists, document| lists.limited_to_readers_of(document.access));
        }
        if draft.layout != Layout::Tree {
            mirrored.clear();
        }
        Self { mirrored, directory: names.searchable(), lists, narrowed: gatekeeper.is_some() }
    }

    pub fn of_directory(&self, path: &[u8]) -> Access {
        self.mirrored.get(path).copied().unwrap_or(self.directory)
    }
}
