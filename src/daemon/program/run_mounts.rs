//! The directory in which `run` mounts, and clearing the dead mounts from it.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;

use crate::daemon::mountpoint::{self, is_dead};
use crate::daemon::{address, table};

/// The directory of this user's private mount points. It is not under the home directory, which
/// may be on a network where `fusermount3` cannot mount, or closed to those whom `--allow-other` lets in.
pub fn directory() -> Result<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let path = std::env::temp_dir().join(format!("collectionfs-{user}"));
    let fix = |error: Error| {
        let message = format!("{}; set TMPDIR to a directory of your own", error.message());
        error.reworded(message)
    };
    match DirBuilder::new().mode(0o711).create(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        made => made.cannot("make", &path).map_err(fix)?,
    }
    let found = path.symlink_metadata().cannot("open", &path)?;
    if !found.is_dir() || found.uid() != user || found.mode() & 0o022 != 0 {
        return Err(fix(Error::other(format!("{} is not a directory that only you can write to", show_path(&path)))));
    }
    path.canonicalize().cannot("find", &path)
}

/// Takes away each private mount whose daemon has died. What fails is left for the next run.
pub fn clear_dead() {
    let Ok(parent) = directory() else { return };
    let _one_at_a_time = File::open(&parent).inspect(|opened| _ = opened.lock());
    for mount in table::all().unwrap_or_default().iter().filter(|mount| mount.point.parent() == Some(&parent)) {
        // The socket is tried first, since `is_dead` would hang on a daemon that is alive but stopped.
        let listens = address::connect_by_name(mount).is_some() || address::connect_by_store(mount).is_ok();
        if !listens && is_dead(mount) && mountpoint::detach(mount).is_ok() {
            let _ = fs::remove_dir(&mount.point);
        }
    }
}
