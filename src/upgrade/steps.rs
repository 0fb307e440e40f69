//! The steps of converting format 1. Each can be cut short and taken again, and frees its old file when it is done.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result, cause, may_pass};
use collectionfs_store::{Batch, Existing, MAX_CHUNK_SIZE, Object, Store, TableBuilder, failpoint};

use super::format_1::{OldHeader, OldPack, OldRoot};
use crate::snapshot::{Ingredients, Snapshot};
use crate::uri::Layout;

/// Format 1 gave an object of this size a pack of its own, which may be a reflink that takes no
/// disk. It becomes a new pack where it lies, so it needs no room for a copy.
const LARGE_OBJECT: u64 = 4 << 20;

/// Puts the objects of an old pack into the store. Returns false if some could not be read.
pub fn convert_pack(store: &Arc<Store>, packs: &Path, shown_packs: &Path, pack: &mut OldPack) -> Result<bool> {
    let shown = shown_packs.join(pack.name());
    let opened = File::open(packs.join(pack.name())).and_then(|file| Ok((pack.index(&file)?, file.metadata()?, file)));
    let Some((index, metadata, file)) = unless_damaged(opened, &shown)? else { return Ok(false) };
    let (batch, mut is_whole) = (store.batch(0), true);
    match index[..] {
        // A file with another hard link is copied instead, since that link may be a backup, which must not change.
        [Some((0, object))] if object.len >= LARGE_OBJECT && metadata.nlink() == 1 => {
            if pack.end.is_none() {
                // Once anything is appended, only the name can say where the old index is.
                let old_name = pack.name();
                pack.end = Some(metadata.len());
                fs::rename(packs.join(old_name), packs.join(pack.name())).cannot("rename", &shown)?;
                File::open(packs).and_then(|packs| packs.sync_all()).cannot("rename", &shown)?;
                failpoint::reached("old-pack-renamed");
            }
            is_whole = match batch.put_in_place(&packs.join(pack.name()), object.len)? {
                Some(put) => put == object,
                None => copy(&batch, &file, 0, object, &shown)?,
            };
        }
        _ => {
            for entry in index {
                is_whole &= entry.map_or(Ok(false), |(offset, object)| copy(&batch, &file, offset, object, &shown))?;
            }
        }
    }
    batch.commit()?;
    store.sync().map(|()| is_whole)
}

/// Copies one object into the batch. Returns false if the bytes are not the object's; wrong bytes are put under
/// their own hash, so they are only garbage.
fn copy(batch: &Batch, mut file: &File, offset: u64, object: Object, shown: &Path) -> Result<bool> {
    if object.len > MAX_CHUNK_SIZE as u64 {
        file.seek(io::SeekFrom::Start(offset)).cannot("read", shown)?;
        return match batch.put_large(file.take(object.len)) {
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(false),
            put => Ok(put? == object),
        };
    }
    let mut bytes = vec![0; object.len as usize];
    let read = unless_damaged(file.read_exact_at(&mut bytes, offset), shown)?;
    Ok(read.is_some() && batch.put(&bytes)? == object)
}

/// Turns a lasting read error into `None`. A transient one stays an error.
fn unless_damaged<T>(result: io::Result<T>, shown: &Path) -> Result<Option<T>> {
    match result {
        Err(error) if !may_pass(&error) => Ok(None),
        result => result.map(Some).cannot("read", shown),
    }
}

/// Replaces an old pin by a new one of the same name. If the old pin is damaged, it is left as it is.
pub fn convert_pin(store: &Arc<Store>, name: &str) -> Result<()> {
    let failure = |error: io::Error| match may_pass(&error) {
        true => Error::other(format!("cannot read the root {name}: {}", cause(&error))).caused_by(error),
        false => store.damaged_root(name, &cause(&error)),
    };
    let (root, OldHeader { summary, permissions, skipped }) =
        OldRoot::open(&store.anchor().join("roots").join(name)).map_err(failure)?;
    let batch = store.batch(0);
    let rows = &TableBuilder::build(&batch, root.map(|row| row.map_err(failure)))?;
    // The rows have their paths already, and `tree` keeps paths that do not clash.
    let (layout, permissions, taken) = (Layout::Tree, &permissions, summary.taken);
    let ingredients =
        Ingredients { rows, layout, extension: None, from_directory: false, skipped, permissions, copied: true, taken };
    let snapshot = Snapshot::assemble(&batch, &ingredients, None)?.for_pin()?;
    if snapshot.id()? != summary.id {
        return Err(store.damaged_root(name, "its members do not give its id"));
    }
    batch.commit()?;
    snapshot.save(name, None, 0, Existing::Replace).map(drop)
}
