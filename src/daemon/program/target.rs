//! What a command is about, and who answers for it: a mount's daemon, or the command itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_store::Store;
use serde::de::DeserializeOwned;

use super::client::{Connection, connect_by_store};
use super::stored;
use crate::collection::{CURRENT, Registry, StoredCollection, environment, stores};
use crate::config::Config;
use crate::daemon::control::Control;
use crate::daemon::mountpoint::is_dead;
use crate::daemon::protocol::{ControlRequest, Lent};
use crate::daemon::setup::Setup;
use crate::daemon::table::{self, Mounted};
use crate::snapshot::Snapshot;

/// A place in a mount or in a store, which requests can be sent to.
pub struct Target {
    kind: TargetKind,
    /// The place, relative to the mount's root. It is empty for a store.
    pub path: String,
}

enum TargetKind {
    Mount(Mounted),
    /// A store, mounted or not, with the collection that is meant.
    Store(PathBuf, Option<StoredCollection>),
}

/// Keeps a borrowed snapshot readable until it is dropped.
pub struct SnapshotLoan {
    _connection: Connection,
}

impl Target {
    /// The place in a mount that `path` is, or `None` if it is in no mount.
    pub fn locate(path: &Path) -> Result<Option<Self>> {
        Ok(table::locate(path)?.map(|(mount, rest)| {
            let path = mount.root.join(rest).to_string_lossy().trim_matches('/').to_owned();
            Self { kind: TargetKind::Mount(mount), path }
        }))
    }

    /// Like [`Self::locate`], but a path that is in no mount is an error.
    pub fn find(path: &Path) -> Result<Self> {
        Self::locate(path)?.ok_or_else(|| outside(path, "; `collectionfs status` lists yours"))
    }

    /// Each of this user's mounts, once however often it is bound.
    pub fn own_mounts() -> Result<Vec<Self>> {
        let mut mounts = table::all()?;
        let mut seen = std::collections::HashSet::new();
        mounts.retain(|mount| mount.owner == rustix::process::geteuid().as_raw() && seen.insert(mount.device));
        Ok(mounts.into_iter().map(|mount| Self { kind: TargetKind::Mount(mount), path: String::new() }).collect())
    }

    /// A place in a mount or below a former mount point. Unless the `whole` store is meant, it must be a collection.
    pub fn mounted_or_not(path: &Path, whole: bool) -> Result<Self> {
        if let Some(target) = Self::locate(path)? {
            return Ok(target);
        }
        let fix =
            ", and no default store belongs to it; give --store, which `collectionfs snapshots` shows for each pin";
        let (store, rest) = stored::former_mount(path)?.ok_or_else(|| outside(path, fix))?;
        let is_whole = whole && rest.as_os_str().is_empty();
        let collection = (!is_whole).then(|| stored::collection_at(&store, &rest)).transpose()?;
        Ok(Self { kind: TargetKind::Store(store, collection), path: String::new() })
    }

    /// A store, or the collection with this name or URI in it. `config` gives the base.
    pub fn in_store(store: &Path, collection: Option<&str>, config: &Config) -> Result<Self> {
        stores::check(store)?;
        let collection = collection.map(|text| stored::collection_called(store, text, config)).transpose()?;
        Ok(Self { kind: TargetKind::Store(store.into(), collection), path: String::new() })
    }

    /// Whether `path` is an empty directory that has been a mount point.
    pub fn is_vacated(path: &Path) -> bool {
        path.read_dir().is_ok_and(|mut entries| entries.next().is_none())
            && stored::former_mount(path).is_ok_and(|found| found.is_some())
    }

    /// Whether the target's mount is still there, and served. That of a `run` may go at any moment.
    pub fn is_mounted(&self) -> bool {
        matches!(&self.kind, TargetKind::Mount(mount) if table::all().is_ok_and(|all| all.contains(mount)) && !is_dead(mount))
    }

    /// Connects to the daemon or, for a store that has none, to a thread of this process.
    pub fn connect(&self) -> Result<Connection> {
        match &self.kind {
            TargetKind::Mount(mount) => Connection::to(mount),
            TargetKind::Store(store, _) => {
                let stream = connect_by_store(store).or_else(|_| answer_here(store))?;
                Ok(Connection::over(stream, store.clone()))
            }
        }
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &ControlRequest) -> Result<T> {
        self.connect()?.ask(&self.addressed(request.clone()))
    }

    /// Wraps a request in [`ControlRequest::About`] if the target is a collection in a store.
    fn addressed(&self, request: ControlRequest) -> ControlRequest {
        match &self.kind {
            TargetKind::Store(_, Some(collection)) => {
                ControlRequest::About { collection: collection.clone(), request: Box::new(request) }
            }
            _ => request,
        }
    }

    /// A snapshot that this process can read, straight from the store.
    pub fn borrow(&self, label: &str) -> Result<(Snapshot, SnapshotLoan)> {
        if let TargetKind::Store(_, Some(StoredCollection { has_options: true, snapshot, .. })) = &self.kind
            && (snapshot.is_some() || label != CURRENT)
        {
            return Err(Error::usage("a kept snapshot is sent as it was taken, so options cannot apply; drop them"));
        }
        let mut connection = self.connect()?;
        let request = self.addressed(ControlRequest::Borrow { path: self.path.clone(), label: label.into() });
        let Lent { store, manifest } = connection.ask(&request)?;
        let store = Store::visit(Path::new(OsStr::from_bytes(&store)))?;
        Ok((Snapshot::decode(&store, label, &manifest, false)?.0, SnapshotLoan { _connection: connection }))
    }

    /// Turns a path that is relative to the mount's root into one that can be opened, allowing for a bind mount.
    pub fn reach(&self, path: &str) -> Result<PathBuf> {
        let TargetKind::Mount(mount) = &self.kind else { return Err(Error::usage("this needs a mount")) };
        let hidden =
            |_| Error::other(format!("{} is a bind mount that does not show `.collection`", show_path(&mount.point)));
        Ok(mount.point.join(Path::new("/").join(path).strip_prefix(&mount.root).map_err(hidden)?))
    }
}

fn outside(path: &Path, fix: &str) -> Error {
    Error::other(format!("{} is not in a collectionfs mount{fix}", show_path(path)))
}

/// Opens a store that no daemon has, and answers one request on a thread, as its daemon would.
fn answer_here(directory: &Path) -> Result<UnixStream> {
    if directory.metadata().cannot("open the store", directory)?.uid() != rustix::process::geteuid().as_raw() {
        // Even root is refused, since the store's owner could not read the files that root would write.
        let store = show_path(directory);
        return Err(Error::other(format!("the store {store} belongs to another user; run this command as that user")));
    }
    let (store, config) = (crate::upgrade::open_store(directory, &mut || ())?, Config::default());
    let environment = environment(&config, ExcludedPaths::default(), false);
    let registry = Registry::new(store, config, environment)?;
    let setup = Setup { registry, only: None, mountpoint: directory.into(), sources: None, no_exec: false };
    let control = Control::new(setup, None);
    let (ours, theirs) = UnixStream::pair().cannot("make a control socket for", directory)?;
    let answering = std::thread::Builder::new().name("control".into()).spawn(move || control.serve_client(&theirs));
    answering.map(|_| ours).cannot("start a thread for", directory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_and_the_last_snapshot_are_borrowed_from_an_unmounted_store() {
        let directory = tempfile::tempdir().unwrap();
        let (source, store, config) = (directory.path().join("d"), directory.path().join("store"), Config::default());
        let uri = format!("{}?stable=yes", collectionfs_common::uri::file_uri(&source));
        std::fs::create_dir(&source).and_then(|()| std::fs::write(source.join("a"), "one")).unwrap();
        {
            let environment = environment(&config, ExcludedPaths::default(), false);
            let registry = Registry::new(Store::open(&store).unwrap(), config.clone(), environment).unwrap();
            let collection = registry.select(Some(&uri)).unwrap();
            collection.pin("v1", &collection.open().unwrap(), crate::collection::LOG_WARNING).unwrap();
            std::fs::write(source.join("a"), "two").unwrap();
            collection.begin_refresh(false)().unwrap();
            registry.shut_down();
        }
        let target = Target::in_store(&store, Some(&uri), &config).unwrap();
        for (label, expected) in [("v1", b"one"), ("current", b"two")] {
            let ((snapshot, _loan), mut bytes) = (target.borrow(label).unwrap(), Vec::<u8>::new());
            let document = snapshot.find_member(b"a").unwrap().unwrap().document;
            let keep = |piece: &[u8]| {
                bytes.extend(piece);
                Ok(())
            };
            document.stream(snapshot.store(), keep).unwrap();
            assert_eq!(bytes, expected);
            assert!(Store::is_in_use(&store));
        }
        assert!(target.borrow("v2").is_err_and(|error| error.message().contains("no snapshot or pin `v2`")));
    }
}
