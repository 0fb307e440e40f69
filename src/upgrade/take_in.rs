//! Moving the contents of an earlier release's store, and of its annexes, into another store.
//!
//! Packs are hard-linked, so nothing is on the disk twice. The old files are removed only once the new ones are durable.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::{one_line, show_path};
use collectionfs_store::{
    Existing, Store, close_to_earlier_releases, failpoint, is_foreign_root, is_locked_by_earlier_release, is_pin,
    is_store, pin_name, root_name,
};

use super::convert::convert;
use super::format_1::OldRoot;
use crate::snapshot::Snapshot;

const ANNEXES: &str = "annex";

/// The stores inside `store` that an earlier release made for the runs that found it in use.
pub fn annexes(store: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(store.join(ANNEXES)).into_iter().flatten().flatten();
    let mut annexes: Vec<_> = entries.map(|entry| entry.path()).collect();
    annexes.sort();
    annexes
}

/// The store that `path` is an annex of, or else `path`.
pub fn main_store(path: &Path) -> &Path {
    let main = path.parent().filter(|parent| parent.ends_with(ANNEXES)).and_then(Path::parent);
    main.filter(|main| is_store(main)).unwrap_or(path)
}

/// Takes in the annexes of the store itself.
pub(super) fn own_annexes(store: &Arc<Store>, on_step: &mut dyn FnMut()) -> Result<()> {
    if store.directory().join(ANNEXES).exists() {
        let _one_process_at_a_time = store.lock("upgrade")?;
        take_in_annexes(store, "", store.directory(), on_step)?;
    }
    Ok(())
}

/// Makes the roots of the store at `old` those of a scope of `store`, and empties `old`. False if some of it is left: a
/// part that an earlier release's daemon has locked, or a damaged file. The caller keeps other processes from doing the same.
pub fn take_in(store: &Arc<Store>, scope: &str, old: &Path, on_step: &mut dyn FnMut()) -> Result<bool> {
    let mut take = || {
        if is_locked_by_earlier_release(old) {
            return Ok(false);
        }
        let is_whole = take_in_one(store, scope, old, None, on_step)?;
        let is_emptied = take_in_annexes(store, scope, old, on_step)? && is_whole;
        if is_emptied { empty(old).map(|()| true) } else { Ok(false) }
    };
    take().map_err(|error| unfinished(error, old))
}

fn take_in_annexes(store: &Arc<Store>, scope: &str, main: &Path, on_step: &mut dyn FnMut()) -> Result<bool> {
    for annex in annexes(main).iter().filter(|annex| !is_locked_by_earlier_release(annex)) {
        let number = annex.file_name().unwrap_or_default().to_string_lossy();
        if take_in_one(store, scope, annex, Some(&number), on_step)? {
            empty(annex)?;
            fs::remove_dir(annex).cannot("remove", annex)?;
        }
    }
    Ok(fs::remove_dir(main.join(ANNEXES)).is_ok() || !main.join(ANNEXES).exists())
}

fn take_in_one(
    store: &Arc<Store>,
    scope: &str,
    old: &Path,
    annex: Option<&str>,
    on_step: &mut dyn FnMut(),
) -> Result<bool> {
    let roots = old.join("roots");
    if !roots.is_dir() {
        // It was being emptied, or was never finished.
        return Ok(true);
    }
    close_to_earlier_releases(old)?;
    log::info!("moving the store {} into {}", show_path(old), show_path(store.directory()));
    let _packs = store.import_all(old)?;
    failpoint::reached("packs-taken-in");
    let mut entries = fs::read_dir(&roots).and_then(Iterator::collect::<io::Result<Vec<_>>>).cannot("read", &roots)?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let (name, path) = (root_name(scope, &entry.file_name().to_string_lossy()), entry.path());
        // An annex's last snapshot is only a copy of that of its main store.
        if is_pin(&name) || annex.is_none() && !is_foreign_root(&path) {
            take_root(store, &name, &path, annex)?;
        }
        failpoint::reached("root-taken-in");
        fs::remove_file(&path).cannot("remove", &path)?;
        on_step();
    }
    // An old root that came back after a power cut would undo a later `unpin`.
    File::open(&roots).and_then(|roots| roots.sync_all()).cannot("sync", &roots)?;
    convert(store, scope, old, old, on_step)
}

/// Copies a root's file. If another snapshot has a pin's name already, both are kept.
fn take_root(store: &Arc<Store>, name: &str, path: &Path, annex: Option<&str>) -> Result<()> {
    let bytes = fs::read(path).cannot("read", path)?;
    let written = path.metadata().and_then(|found| found.modified()).ok();
    let suffix = annex.map_or("earlier".into(), |number| format!("annex-{number}"));
    let mut chosen = name.to_owned();
    for attempt in 1.. {
        let existing = store.anchor().join("roots").join(&chosen);
        let is_same = || {
            fs::read(&existing).is_ok_and(|it| it == bytes)
                || id_of(&existing).is_some_and(|id| id_of(path) == Some(id))
        };
        if store.place_root(&chosen, &bytes, written, Existing::Keep)? || !is_pin(name) || is_same() {
            break;
        }
        chosen = if attempt == 1 { format!("{name}-{suffix}") } else { format!("{name}-{suffix}-{attempt}") };
    }
    if chosen != name {
        let pin = |root: &str| one_line(pin_name(root));
        let (first, second, from) = (pin(name), pin(&chosen), show_path(path));
        log::warn!("two snapshots were pinned as `{first}`; one keeps that name, and that of {from} is now `{second}`");
    }
    Ok(())
}

/// The id in a pin's file, of either format.
fn id_of(path: &Path) -> Option<Hash> {
    if is_foreign_root(path) {
        return Some(OldRoot::open(path).ok()?.1.summary.id);
    }
    let roots = path.ancestors().find(|above| above.ends_with("roots"))?;
    let store = Store::open_read_only(roots.parent()?).ok()?;
    Snapshot::load(&store, path.strip_prefix(roots).ok()?.to_str()?, false).ok()??.lazy_id().get().copied()
}

/// Removes the files of a store whose roots have been taken in. `roots/` goes first, since a store without it is not
/// taken in again. `format` goes last, so that earlier releases refuse what is left.
fn empty(old: &Path) -> Result<()> {
    let entries = fs::read_dir(old).and_then(Iterator::collect::<io::Result<Vec<_>>>).cannot("read", old)?;
    let mut names: Vec<_> = entries.iter().map(fs::DirEntry::file_name).filter(|name| name != "lost+found").collect();
    names.sort_by_key(|name| (name != "roots", name == "format"));
    for path in names.iter().map(|name| old.join(name)) {
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() == ErrorKind::NotADirectory => fs::remove_file(&path),
            removed => removed,
        }
        .cannot("remove", &path)?;
        failpoint::reached("old-file-removed");
    }
    Ok(())
}

pub(super) fn unfinished(error: Error, store: &Path) -> Error {
    let (shown, cause) = (show_path(store), error.message().to_owned());
    error.reworded(format!(
        "cannot finish upgrading the store {shown}: {cause}; nothing is lost, and the next mount goes on with it"
    ))
}
