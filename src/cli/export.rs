//! `export` and `cat`: a snapshot's members as files, or on standard output.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show_path;

use super::arguments::{SnapshotArgument, uri_text};
use super::locate::locate;
use super::output::Out;
use super::progress::Bar;
use crate::capture::Progress;
use crate::config::Config;
use crate::export::Export;
use crate::snapshot::{Child, Member, Snapshot};

pub fn export(argument: &SnapshotArgument, target: &Path, replace: bool) -> Result<()> {
    let (located, progress) = (locate(argument)?, &Progress::default());
    let config = Config::load(&argument.place.config_flags.sources()?)?;
    let uri = config.select(Some(&uri_text(argument.place.path.as_os_str()))).and_then(|(_, it)| it.uri).ok();
    let export = Export { snapshot: &located.snapshot, source: uri.as_ref().map(|uri| &uri.source), replace, progress };
    Bar::during(|| Some(progress.get()), || export.to(target))
}

/// Every member is found before any is printed, so a mistyped name gives no partial output.
pub fn cat(argument: &SnapshotArgument, paths: &[PathBuf], out: &mut Out) -> Result<()> {
    let located = locate(argument)?;
    let snapshot = &located.snapshot;
    for member in paths.iter().map(|path| member_at(snapshot, path)).collect::<Result<Vec<_>>>()? {
        // Once the reader has gone, as `head` does, nothing more is read or fetched.
        let print = |piece: &[u8]| match out.has_reader() {
            true => out.bytes(piece),
            false => Err(Error::other("nobody reads the output")),
        };
        let printed = member.document.stream(snapshot.store(), print);
        if !out.has_reader() {
            break;
        }
        printed?;
    }
    Ok(())
}

fn member_at(snapshot: &Snapshot, path: &Path) -> Result<Member> {
    let plain: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
    match snapshot.find(plain.as_os_str().as_bytes())? {
        Some(Child::File(member)) => Ok(member),
        Some(Child::Directory(_)) => Err(Error::unavailable(format!("`{}` is a directory", show_path(path)))),
        None => Err(Error::unavailable(format!(
            "the snapshot has no member `{}`; give its path from the top of the collection, as `list` prints it",
            show_path(path)
        ))),
    }
}
