//! What a command is about, and who answers for it: a mount's daemon, or the command itself.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_store::Store;
use serde::de::DeserializeOwned;

use super::client::Connection;
use super::stored;
use crate::collection::stores::StoreAddress;
use crate::collection::{LOG_WARNING, Registry, StoredCollection, environment};
use crate::config::Config;
use crate::daemon::address::{self, EARLIER_SOCKET};
use crate::daemon::announce::ask_all;
use crate::daemon::control::Control;
use crate::daemon::listener::ControlListener;
use crate::daemon::mountpoint::is_dead;
use crate::daemon::protocol::{ControlRequest, Lent, Response};
use crate::daemon::setup::Setup;
use crate::daemon::table::{self, Mounted};
use crate::snapshot::Snapshot;

const COPY_SOCKET: &str = "control";

/// A place in a mount or in a store, which requests can be sent to.
pub struct Target {
    answerer: Answerer,
    /// The place, relative to the mount's root. It is empty for a store.
    pub path: String,
    /// The collection of a store that is meant, in place of a path.
    about: Option<StoredCollection>,
}

enum Answerer {
    Mount(Mounted),
    /// A daemon that was found through this socket in this store.
    Daemon(PathBuf, PathBuf),
    Here(OwnRegistry),
}

/// The collections that a command has opened for itself.
struct OwnRegistry {
    control: Arc<Control>,
    /// The store's size when it was opened.
    size_at_first: u64,
}

/// A snapshot that this process can read.
pub enum Borrowed {
    /// The daemon keeps it for as long as the connection, if there is one, stays open.
    Readable(Arc<Snapshot>, Option<Connection>),
    /// It is in the remote with this URI, and has this id.
    InRemote(String, String),
}

impl Target {
    /// The place in a mount that `path` is, or `None` if it is in no mount.
    pub fn locate(path: &Path) -> Result<Option<Self>> {
        Ok(table::locate(path)?.map(|(mount, rest)| {
            let path = mount.root.join(rest).to_string_lossy().trim_matches('/').to_owned();
            Self { answerer: Answerer::Mount(mount), path, about: None }
        }))
    }

    /// The `run --copy` whose copy has this directory. That run answers as the daemon of a private mount would.
    pub fn of_copy(directory: PathBuf) -> Result<Self> {
        match directory.join(COPY_SOCKET).exists() {
            true => {
                Ok(Self { answerer: Answerer::Daemon(directory, COPY_SOCKET.into()), path: String::new(), about: None })
            }
            false => Err(Error::usage("that is a copy of a mounted snapshot; give the path in the mount instead")),
        }
    }

    /// Listens at a socket in a copy's `directory`, and answers requests about the snapshot that this process has taken,
    /// until the listener is dropped. `None` if another process has the snapshot.
    pub fn answer_in_copy(&self, directory: &Path) -> Result<Option<ControlListener>> {
        let Answerer::Here(OwnRegistry { control, .. }) = &self.answerer else { return Ok(None) };
        let (control, opened) = (control.clone(), File::open(directory).cannot("open", directory)?);
        // The directory's own path may be too long for a socket address.
        UnixListener::bind(format!("/proc/self/fd/{}/{COPY_SOCKET}", opened.as_raw_fd()))
            .and_then(|socket| ControlListener::start(socket, move |client| control.serve_client(&client)))
            .map(Some)
            .cannot("make a control socket in", directory)
    }

    pub fn find(path: &Path) -> Result<Self> {
        let outside =
            || format!("{} is not in a collectionfs mount; `collectionfs status` lists yours", show_path(path));
        Self::locate(path)?.ok_or_else(|| Error::other(outside()))
    }

    /// Each of this user's mounts, once however often it is bound.
    pub fn own_mounts() -> Result<Vec<Self>> {
        let mut mounts = table::all()?;
        let mut seen = std::collections::HashSet::new();
        mounts.retain(|mount| mount.owner == rustix::process::geteuid().as_raw() && seen.insert(mount.device));
        Ok(mounts
            .into_iter()
            .map(|it| Self { answerer: Answerer::Mount(it), path: String::new(), about: None })
            .collect())
    }

    /// A store, or a collection that it has saved. If a daemon serves that collection, the daemon answers.
    pub fn stored(address: &StoreAddress, about: Option<StoredCollection>) -> Result<Self> {
        let scope = about.as_ref().map_or(&address.scope, |about| &about.scope).clone();
        let address = StoreAddress { scope, ..address.clone() };
        let answerer = match serving_daemon(&address, about.as_ref()) {
            Some((store, socket)) => Answerer::Daemon(store, socket),
            None => Answerer::Here(OwnRegistry::open(&address, Config::default(), None)?),
        };
        Ok(Self { answerer, path: String::new(), about })
    }

    /// The collection that `config` gives for a name or a URI. Its snapshot is taken in this process, when it is asked for.
    pub fn source(address: &StoreAddress, mut config: Config, uri: &str) -> Result<Self> {
        config.make_all_stable();
        Ok(Self {
            answerer: Answerer::Here(OwnRegistry::open(address, config, Some(uri))?),
            path: String::new(),
            about: None,
        })
    }

    /// Whether `path` is an empty directory that has been a mount point.
    pub fn is_vacated(path: &Path) -> bool {
        path.read_dir().is_ok_and(|mut entries| entries.next().is_none())
            && stored::former_mount(path).is_ok_and(|found| found.is_some())
    }

    /// Whether the target's mount is still there. That of a `run` may go at any moment.
    pub fn is_mounted(&self) -> bool {
        matches!(&self.answerer, Answerer::Mount(mount) if table::all().is_ok_and(|all| all.contains(mount)))
    }

    /// Whether the target's mount is still there, and its daemon lives.
    pub fn is_served(&self) -> bool {
        self.is_mounted() && matches!(&self.answerer, Answerer::Mount(mount) if !is_dead(mount))
    }

    /// Whether the target has a current snapshot. A collection that is not served has one only if it was saved.
    pub fn has_current(&self) -> Result<bool> {
        match (&self.answerer, &self.about) {
            (Answerer::Here(own), Some(about)) => Ok(own.control.registry().dormant(about)?.current().is_some()),
            _ => Ok(true),
        }
    }

    pub fn store(&self) -> &Path {
        match &self.answerer {
            Answerer::Mount(mount) => &mount.store,
            Answerer::Daemon(store, _) => store,
            Answerer::Here(own) => own.control.registry().store().directory(),
        }
    }

    /// Connects to the daemon or, if there is none, to a thread of this process that answers as a daemon would.
    pub fn connect(&self) -> Result<Connection> {
        let stream = match &self.answerer {
            Answerer::Mount(mount) => return Connection::to(mount),
            Answerer::Daemon(store, socket) => address::connect_in(store, socket),
            Answerer::Here(own) => UnixStream::pair().and_then(|(ours, theirs)| {
                let control = own.control.clone();
                std::thread::Builder::new()
                    .name("control".into())
                    .spawn(move || control.serve_client(&theirs))
                    .map(|_| ours)
            }),
        };
        Ok(Connection::over(stream.cannot("reach the daemon of", self.store())?, self.store().into()))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &ControlRequest) -> Result<T> {
        self.connect()?.ask(&self.addressed(request.clone()))
    }

    /// While a snapshot is being taken: the members done, and all of them.
    pub fn progress(&self) -> Option<(u64, u64)> {
        self.ask(&ControlRequest::Progress).ok()?
    }

    /// Wraps a request in [`ControlRequest::About`] if the target is a collection in a store.
    fn addressed(&self, request: ControlRequest) -> ControlRequest {
        match &self.about {
            Some(collection) => ControlRequest::About { collection: collection.clone(), request: Box::new(request) },
            None => request,
        }
    }

    /// The snapshot that `label` stands for. It can be read for as long as the target lives.
    pub fn borrow(&self, label: &str) -> Result<Borrowed> {
        if let Answerer::Here(own) = &self.answerer {
            let (snapshot, _) = own.control.subject("", self.about.as_ref()).snapshot(label, LOG_WARNING)?;
            return Ok(Borrowed::Readable(snapshot, None));
        }
        let mut connection = self.connect()?;
        let request = self.addressed(ControlRequest::Borrow { path: self.path.clone(), label: label.into() });
        let Lent { store, manifest, remote } = connection.ask(&request)?;
        if let Some((uri, id)) = remote {
            return Ok(Borrowed::InRemote(uri, id));
        }
        // The store may be another user's, or an earlier release's, so nothing is written to it.
        let store = Store::open_read_only(Path::new(OsStr::from_bytes(&store)))?;
        Ok(Borrowed::Readable(Snapshot::decode(&store, label, &manifest, false)?.0.into(), Some(connection)))
    }

    /// Turns a path that is relative to the mount's root into one that can be opened, allowing for a bind mount.
    pub fn reach(&self, path: &str) -> Result<PathBuf> {
        let Answerer::Mount(mount) = &self.answerer else { return Err(Error::usage("this needs a mount")) };
        let hidden =
            |_| Error::other(format!("{} is a bind mount that does not show `.collection`", show_path(&mount.point)));
        Ok(mount.point.join(Path::new("/").join(path).strip_prefix(&mount.root).map_err(hidden)?))
    }
}

/// The store and the socket of the daemon that serves a collection. A daemon of an earlier release has its store to
/// itself, and so answers for any collection.
fn serving_daemon(address: &StoreAddress, about: Option<&StoredCollection>) -> Option<(PathBuf, PathBuf)> {
    if address::connect_in(&address.path(), EARLIER_SOCKET.as_ref()).is_ok() {
        return Some((address.path(), EARLIER_SOCKET.into()));
    }
    let request = ControlRequest::Serves { collection: about?.clone() };
    let answers = ask_all(&address.directory, &request, Duration::from_secs(1));
    let is_yes = |line: &str| matches!(serde_json::from_str(line), Ok(Response::Ok(true)));
    answers.into_iter().find(|(_, line)| is_yes(line)).map(|(socket, _)| (address.directory.clone(), socket))
}

impl OwnRegistry {
    fn open(address: &StoreAddress, config: Config, only: Option<&str>) -> Result<Self> {
        let directory = &address.directory;
        if directory.metadata().is_ok_and(|found| found.uid() != rustix::process::geteuid().as_raw())
            && directory.join("format").exists()
        {
            // Even root is refused, since the store's owner could not read the files that root would write.
            let store = show_path(directory);
            return Err(Error::other(format!(
                "the store {store} belongs to another user; run this command as that user"
            )));
        }
        let store = address.open(&mut || ())?;
        let mountpoint = config.mountpoint.as_deref().map(table::canonical).transpose()?;
        let closed = mountpoint.into_iter().chain([store.directory().into()]).collect();
        let (environment, size_at_first) = (environment(&config, ExcludedPaths { closed }, false), store.size());
        let registry = Registry::new(store, &address.scope, config, environment)?;
        let only = only.map(|uri| registry.select(Some(uri))).transpose()?;
        let setup = Setup { registry, only, mountpoint: directory.into(), sources: None, no_exec: false };
        Ok(Self { control: Arc::new(Control::new(setup, None)), size_at_first })
    }
}

impl Drop for OwnRegistry {
    fn drop(&mut self) {
        let registry = self.control.registry();
        registry.shut_down();
        if registry.store().size() > self.size_at_first || registry.has_unpinned() {
            registry.tidy();
        }
    }
}
