//! Finding a collection among what a store has saved, where there is no mount to ask.

use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, shell_word, show_path};

use crate::collection::stores::StoreAddress;
use crate::collection::{SavedRoot, StoredCollection, key_of_source};
use crate::config::Definition;
use crate::daemon::table;

/// The scope of the former mount point that `path` is in, and the rest of the path.
pub fn former_mount(path: &Path) -> Result<Option<(StoreAddress, PathBuf)>> {
    let path = table::canonical(path)?;
    // What exists below a former mount point was never in the mount.
    let missing = path.ancestors().take_while(|above| !above.exists()).count();
    Ok(path.ancestors().take(missing + 1).find_map(|point| {
        let address = StoreAddress::of_mount(point).ok().filter(StoreAddress::was_used)?;
        Some((address, path.strip_prefix(point).ok()?.to_owned()))
    }))
}

/// The pins and last snapshots at one address.
pub struct Saved {
    address: StoreAddress,
    roots: Vec<SavedRoot>,
}

impl Saved {
    pub fn at(address: &StoreAddress) -> Result<Self> {
        let (roots, failures) = SavedRoot::all_at(std::slice::from_ref(address));
        failures.into_iter().next().map_or(Ok(Self { address: address.clone(), roots }), Err)
    }

    /// The collection that was at `rest` below the mount point.
    pub fn collection_at(&self, rest: &Path) -> Result<StoredCollection> {
        let name = rest.iter().next().unwrap_or_default().to_string_lossy();
        if let Some(root) = self.roots.iter().find(|root| root.is_of_name(&name)) {
            return Ok(root.collection());
        }
        // A mount of one collection saves its last snapshot with no name, and drops any other last snapshot.
        let is_named = |root: &SavedRoot| root.owner.as_ref().is_some_and(|owner| owner.name.is_some());
        let last = distinct(self.roots.iter().filter(|root| root.pin.is_none() && !is_named(root)));
        match (&last[..], &distinct(&self.roots)[..]) {
            ([only], _) => Ok(only.clone()),
            (_, [only]) if name.is_empty() => Ok(only.clone()),
            _ if name.is_empty() => Err(self.undecided("does not tell which collection is meant")),
            _ => Err(self.lacks(&name)),
        }
    }

    /// The collection with this name or key, or with the source of `definition`. With `pin`, one that has that pin is
    /// preferred; with an empty one, one that has any.
    pub fn collection_called(
        &self,
        text: &str,
        definition: &Definition,
        pin: Option<&str>,
    ) -> Result<Option<StoredCollection>> {
        let source_key = definition.uri.as_ref().map(key_of_source).unwrap_or_default();
        // The first way that matches any root decides.
        let ways: [&dyn Fn(&SavedRoot) -> bool; 4] = [
            &|root| root.is_of_name(text) || root.key == text,
            &|root| root.key == source_key,
            &|root| root.is_of_source(&source_key),
            &|root| root.collection().label == text,
        ];
        let has_pin =
            |root: &&SavedRoot| root.pin.as_deref().zip(pin).is_some_and(|(own, pin)| pin.is_empty() || own == pin);
        let groups = [self.roots.iter().filter(has_pin).collect(), Vec::from_iter(&self.roots)];
        let matches =
            |group: &Vec<&SavedRoot>| ways.map(|way| distinct(group.iter().copied().filter(|root| way(root))));
        let shown = collectionfs_common::uri::redact(text.split('?').next().unwrap_or_default());
        let collection = match groups.iter().flat_map(matches).find(|it| !it.is_empty()).as_deref() {
            // A root from format 1 has only its key for a label, so the user's text is a better one.
            Some([only]) if only.label == only.key => StoredCollection { label: shown, ..only.clone() },
            Some([only]) => only.clone(),
            Some(several) => return Err(self.ambiguous(&format!("has several collections of `{shown}`"), several)),
            None => return Ok(None),
        };
        Ok(Some(collection.with_options_of(definition)))
    }

    /// Whether a collection has this pin, or with an empty name any. True if no pin is asked for.
    pub fn has_pin(&self, collection: &StoredCollection, pin: Option<&str>) -> bool {
        let mut pins = self.roots_of(collection).filter_map(|root| root.pin.as_deref());
        pin.is_none_or(|pin| pins.any(|own| pin.is_empty() || own == pin))
    }

    /// Whether a collection's roots say that they were taken from other sources than that of `definition`.
    pub fn is_of_another_source(&self, collection: &StoredCollection, definition: &Definition) -> bool {
        let source_key = definition.uri.as_ref().map(key_of_source).unwrap_or_default();
        self.roots_of(collection).all(|root| root.owner.is_some() && !root.is_of_source(&source_key))
    }

    fn roots_of(&self, collection: &StoredCollection) -> impl Iterator<Item = &SavedRoot> {
        let (scope, key) = (collection.scope.clone(), collection.key.clone());
        self.roots.iter().filter(move |root| root.address.scope == scope && root.key == key)
    }

    /// The root that best tells what a collection showed: its last snapshot or, if `gc` has dropped that, its newest pin.
    pub fn last_of(&self, collection: &StoredCollection) -> Option<&SavedRoot> {
        let taken = |root: &SavedRoot| root.summary.as_ref().ok().and_then(|summary| Some(summary.as_ref()?.taken));
        self.roots_of(collection).max_by_key(|root| (root.pin.is_none(), taken(root)))
    }

    pub fn lacks(&self, text: &str) -> Error {
        self.undecided(&format!("has nothing of `{}`", one_line(text)))
    }

    fn undecided(&self, what: &str) -> Error {
        self.ambiguous(what, &distinct(&self.roots))
    }

    /// The error for when no single collection matches. It says how to name each of the `candidates`.
    fn ambiguous(&self, what: &str, candidates: &[StoredCollection]) -> Error {
        let store = show_path(&self.address.path());
        let name_in_scope = |it: &StoredCollection| {
            let alike = candidates.iter().filter(|other| (&other.scope, &other.label) == (&it.scope, &it.label));
            shell_word(if alike.count() > 1 { &it.key } else { &it.label })
        };
        let choices = candidates.chunk_by(|a, b| a.scope == b.scope).map(|scope| {
            let path = StoreAddress { scope: scope[0].scope.clone(), ..self.address.clone() }.path();
            let mut names: Vec<String> = scope.iter().map(name_in_scope).collect();
            names.sort();
            format!("`--store {}` and one of: {}", shell_word(&show_path(&path)), names.join(", "))
        });
        Error::unavailable(match candidates.is_empty() {
            true => format!("the store {store} has no pin and no last snapshot"),
            false => format!("the store {store} {what}; give {}", choices.collect::<Vec<_>>().join("; or ")),
        })
    }
}

/// The collections that these roots belong to, each once.
fn distinct<'a>(roots: impl IntoIterator<Item = &'a SavedRoot>) -> Vec<StoredCollection> {
    let mut collections: Vec<_> = roots.into_iter().map(SavedRoot::collection).collect();
    collections.sort_by(|a, b| (&a.scope, &a.key).cmp(&(&b.scope, &b.key)));
    collections.dedup_by(|a, b| (&a.scope, &a.key) == (&b.scope, &b.key));
    collections
}
