//! Ending a mount that another process serves.

use std::io;
use std::path::Path;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;

use super::client::Connection;
use crate::daemon::mountpoint::{detach, is_dead, take_off};
use crate::daemon::table;

/// Whether a running daemon serves a mount at `path`.
pub fn is_served(path: &Path) -> Result<bool> {
    Ok(table::at(path)?.is_some_and(|mount| !is_dead(&mount)))
}

/// Unmounts, and waits for the daemon to end. A busy mount is refused, or if `lazy` detached.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let shown = show_path(path);
    let mount =
        table::at(path)?.ok_or_else(|| Error::other(format!("{shown} is not the mount point of a collectionfs")))?;
    if is_dead(&mount) {
        return detach(&mount);
    }
    let daemon = Connection::to(&mount).and_then(Connection::linger);
    match take_off(&mount, false) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy && lazy => detach(&mount),
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Err(Error::other(format!(
            "{shown} is busy: a program has a file open in it, or works in it; end that, or detach it with --lazy"
        ))),
        result => {
            result.cannot("unmount", path)?;
            // If a bind mount is left elsewhere, the daemon goes on, and there is no end to wait for.
            if table::all()?.iter().all(|other| other.device != mount.device) {
                daemon.into_iter().for_each(|wait| wait());
            }
            Ok(())
        }
    }
}
