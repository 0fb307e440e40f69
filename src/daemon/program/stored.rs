//! Finding a store, and a collection in it, where there is no mount to ask.

use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::{one_line, shell_word, show_path};

use crate::collection::{SavedRoot, StoredCollection, environment, key_of_source, stores};
use crate::config::Config;
use crate::daemon::table;

/// The default store of the former mount point that `path` is in, and the rest of the path.
pub fn former_mount(path: &Path) -> Result<Option<(PathBuf, PathBuf)>> {
    let path = table::canonical(path)?;
    // What exists below a former mount point was never in the mount.
    let missing = path.ancestors().take_while(|above| !above.exists()).count();
    Ok(path.ancestors().take(missing + 1).find_map(|point| {
        let store = stores::default_for(point).ok().filter(|store| stores::is_store(store))?;
        Some((store, path.strip_prefix(point).ok()?.to_owned()))
    }))
}

/// The collection that was at `rest` below the store's mount point.
pub fn collection_at(store: &Path, rest: &Path) -> Result<StoredCollection> {
    let roots = SavedRoot::all_in(store)?;
    let name = rest.iter().next().unwrap_or_default().to_string_lossy();
    if let Some(root) = roots.iter().find(|root| root.is_of_name(&name)) {
        return Ok(root.collection());
    }
    // A mount of one collection saves its last snapshot with no name, and drops any other last snapshot.
    let is_named = |root: &SavedRoot| root.owner.as_ref().is_some_and(|owner| owner.name.is_some());
    let last = distinct(roots.iter().filter(|root| root.pin.is_none() && !is_named(root)));
    match (&last[..], &distinct(&roots)[..]) {
        ([only], _) => Ok(only.clone()),
        (_, [only]) if name.is_empty() => Ok(only.clone()),
        _ if name.is_empty() => Err(undecided(store, "does not tell which collection is meant", &roots)),
        _ => Err(undecided(store, &format!("has nothing of `{}`", one_line(&name)), &roots)),
    }
}

/// The collection with this name, source or key. A relative URI resolves against the base of `config`.
pub fn collection_called(store: &Path, text: &str, config: &Config) -> Result<StoredCollection> {
    let roots = SavedRoot::all_in(store)?;
    let definition = config.select(Some(text))?.1;
    let source_key = definition.uri.as_ref().map(key_of_source).unwrap_or_default();
    // The first way that matches any root decides.
    let ways: [&dyn Fn(&SavedRoot) -> bool; 4] = [
        &|root| root.is_of_name(text) || root.key == text,
        &|root| root.key == source_key,
        &|root| root.is_of_source(&source_key),
        &|root| root.collection().label == text,
    ];
    let found = ways.iter().map(|way| distinct(roots.iter().filter(|root| way(root)))).find(|it| !it.is_empty());
    let shown = collectionfs_common::uri::redact(text.split('?').next().unwrap_or_default());
    let collection = match found.as_deref() {
        // A root from format 1 has only its key for a label, so the user's text is a better one.
        Some([only]) if only.label == only.key => Ok(StoredCollection { label: shown, ..only.clone() }),
        Some([only]) => Ok(only.clone()),
        Some(_) => Err(undecided(store, &format!("has several collections of `{shown}`"), &roots)),
        None => Err(undecided(store, &format!("has nothing of `{shown}`"), &roots)),
    };
    collection.map(|it| it.with_options_of(&definition, &environment(config, ExcludedPaths::default(), false)))
}

/// The collections that these roots belong to, each once.
fn distinct<'a>(roots: impl IntoIterator<Item = &'a SavedRoot>) -> Vec<StoredCollection> {
    let mut collections: Vec<_> = roots.into_iter().map(SavedRoot::collection).collect();
    collections.sort_by(|a, b| a.key.cmp(&b.key));
    collections.dedup_by(|a, b| a.key == b.key);
    collections
}

/// The error for when no single collection matches. It lists those that the store has.
fn undecided(store: &Path, fault: &str, roots: &[SavedRoot]) -> Error {
    let (store, all) = (show_path(store), distinct(roots));
    let is_shared = |label: &str| all.iter().filter(|other| other.label == label).count() > 1;
    let word = |it: &StoredCollection| shell_word(if is_shared(&it.label) { &it.key } else { &it.label });
    let mut words: Vec<String> = all.iter().map(word).collect();
    words.sort();
    Error::unavailable(match words.is_empty() {
        true => format!("the store {store} has no pin and no last snapshot"),
        false => {
            format!("the store {store} {fault}; give `--store {}` and one of: {}", shell_word(&store), words.join(", "))
        }
    })
}
