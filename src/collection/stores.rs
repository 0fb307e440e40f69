//! Where a user's stores are.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result};

/// The subdirectory of a store that has its annexes: the stores of the runs that found it in use.
const ANNEXES: &str = "annex";

fn home() -> Result<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    let homeless = || Error::usage("there is no home directory for the store; give --store, or set XDG_STATE_HOME");
    Ok(state.ok_or_else(homeless)?.join("collectionfs"))
}

/// A file name that starts like the last part of `path`, and differs for each path.
/// Default stores, and so their pins, are found by this name, so the way it is made must never change.
pub fn name_for(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let readable: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).take(40).collect();
    let hash = blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex();
    format!("{readable}.{}", &hash[..16]).trim_start_matches('.').to_owned()
}

/// The store of a mount that names none.
pub fn default_for(canonical_mountpoint: &Path) -> Result<PathBuf> {
    Ok(home()?.join(name_for(canonical_mountpoint)))
}

/// The store of a `run` that names none. The source is given by its identity.
pub fn default_for_run(source: &str) -> Result<PathBuf> {
    // A query may hold a signature, so it goes into the hash alone.
    let location = source.split('?').next().unwrap_or_default();
    let readable = name_for(Path::new(location));
    let readable = readable.rsplit_once('.').map_or("", |(readable, _)| readable);
    Ok(home()?.join(format!("run.{}", name_for(&Path::new(source).join(readable)))))
}

pub fn is_store(directory: &Path) -> bool {
    directory.join("format").is_file()
}

/// Refuses what is not a store, so that a mistyped `--store` makes none.
pub fn check(directory: &Path) -> Result<()> {
    match directory.join("format").metadata() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error).cannot("open the store", directory),
        // Opening it says how to mend a store that has lost that file.
        Err(_) if !directory.join("roots").is_dir() => Err(Error::usage(format!(
            "{} is not a store; `collectionfs status` and `collectionfs snapshots` show where yours are",
            collectionfs_common::text::show_path(directory)
        ))),
        _ => Ok(()),
    }
}

pub fn annex(store: &Path, number: u32) -> PathBuf {
    store.join(ANNEXES).join(number.to_string())
}

pub fn has_annexes(store: &Path) -> bool {
    store.join(ANNEXES).exists()
}

/// The store that this one is an annex of.
pub fn main_store(annex: &Path) -> Option<&Path> {
    annex.parent().filter(|parent| parent.ends_with(ANNEXES))?.parent().filter(|main| is_store(main))
}

/// A store, and then its annexes.
pub fn with_annexes(store: &Path) -> Result<Vec<PathBuf>> {
    Ok([store.to_owned()].into_iter().chain(stores_in(&store.join(ANNEXES))?).collect())
}

/// Every default store, mounted or not, by its canonical path. A user with no home has none.
pub fn defaults() -> Result<Vec<PathBuf>> {
    let stores = home().map_or(Ok(Vec::new()), |home| stores_in(&home))?;
    Ok(stores.iter().map(|store| with_annexes(store)).collect::<Result<Vec<_>>>()?.concat())
}

fn stores_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let entries = match std::fs::read_dir(directory) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        other => other.cannot("read", directory)?,
    };
    let mut stores: Vec<PathBuf> = entries.flatten().filter_map(|entry| entry.path().canonicalize().ok()).collect();
    stores.retain(|store| is_store(store));
    stores.sort();
    Ok(stores)
}
