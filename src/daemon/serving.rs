//! A mount that this process serves.

use std::ffi::OsString;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::channel::DEVICE;
use super::control::Control;
use super::listener::ControlListener;
use super::own_mount::{Ended, OwnMount};
use super::setup::Setup;
use super::supervised::{KeptDescriptors, SupervisorLink};
use super::table::{self, Mounted};
use super::{address, mountpoint};
use crate::collection::{Entry, Inheritance, Journaled};
use crate::fs::Filesystem;
use crate::fs::fuse::{FuseSession, Handshake, MountSettings};

/// A mount with the threads that serve it and its control socket. Dropping it unmounts.
pub struct Serving {
    pub(super) mount: Arc<OwnMount>,
    pub(super) control: Arc<Control>,
    sockets: Arc<Sockets>,
    _entry: Option<Entry>,
}

/// The names of the listening sockets, which the supervisor keeps so that commands wait for the next daemon.
const SOCKET_NAMES: [&str; 2] = ["socket 1", "socket 2"];

/// For the next daemon: the mount's line in the mount table when it was made, and the kernel's `INIT`.
#[derive(Serialize, Deserialize)]
struct MountRecord {
    numbers: (u32, u32, (u32, u32)),
    paths: [OsString; 3],
    handshake: Handshake,
}

impl Journaled for MountRecord {
    const TOPIC: &str = "mount";
}

impl MountRecord {
    fn new(Mounted { id, point, root, store, owner, device }: Mounted, handshake: Handshake) -> Self {
        Self { numbers: (id, owner, device), paths: [point, root, store].map(OsString::from), handshake }
    }

    fn mounted(self) -> Mounted {
        let ((id, owner, device), [point, root, store]) = (self.numbers, self.paths.map(PathBuf::from));
        Mounted { id, point, root, store, owner, device }
    }
}

fn settings<'a>(setup: &Setup, source: &'a str) -> MountSettings<'a> {
    // Without `sources`, as in a `run`, nothing can refresh the one collection.
    let never_changes = setup.only.as_ref().is_some_and(|only| setup.sources.is_none() || only.is_pinned_for_good());
    MountSettings { source, no_exec: setup.no_exec, never_changes }
}

/// The listeners of the control socket.
struct Sockets {
    setup: Setup,
    /// `None` once they are closed.
    open: Mutex<Option<Vec<ControlListener>>>,
    /// The socket file in the store.
    file: OnceLock<PathBuf>,
}

impl Serving {
    /// Mounts, and returns once the mount answers. Before any request is read, `guard` gets the connection's number
    /// and its device.
    pub fn start(
        setup: Setup,
        ended: Ended,
        supervisor: Option<&Arc<SupervisorLink>>,
        guard: impl FnOnce(u32, BorrowedFd<'_>),
    ) -> Result<Self> {
        let Setup { registry, only, mountpoint, .. } = setup.clone();
        let (store, sockets) = (registry.store(), Sockets::new(&setup)?);
        let (filesystem, source) = (Filesystem::new(registry.clone(), only), table::source_for(store.directory()));
        let session = FuseSession::mount(&filesystem, &mountpoint, settings(&setup, &source))
            .map_err(|error| mountpoint::explain(&error, &mountpoint))?;
        let lost = || Error::other(format!("{} went away while it was being mounted", show_path(&mountpoint)));
        let mounted = table::at(&mountpoint)?.ok_or_else(lost)?;
        guard(mounted.device.1, session.device());
        let serving = Self::new(sockets, mounted, &session, &ended, supervisor);
        let listening = serving.bind().and_then(|bound| {
            supervisor.inspect(|link| SOCKET_NAMES.iter().zip(&bound).for_each(|(name, it)| link.keep(name, it)));
            serving.listen(bound)
        });
        listening.cannot("make a control socket in", store.directory())?;
        serving.serve(session, ended)?;
        rustix::fs::statfs(&mountpoint).cannot("get an answer from", &mountpoint)?;
        // The default read-ahead of 128 KiB costs a large member many round trips. Only root can raise it.
        let (major, minor) = serving.mount.made.device;
        let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), "4096");
        Ok(serving)
    }

    /// Goes on with the mount of an earlier daemon. If this fails, the mount stays for the next one.
    pub(super) fn resume(
        setup: Setup,
        ended: Ended,
        supervisor: &Arc<SupervisorLink>,
        inheritance: &Inheritance,
        kept: &mut KeptDescriptors,
    ) -> Result<Self> {
        let (record, sockets) = (inheritance.journal.newest::<MountRecord>()?, Sockets::new(&setup)?);
        let (filesystem, point) = (Filesystem::new(setup.registry.clone(), setup.only.clone()), &setup.mountpoint);
        filesystem.adopt(inheritance)?;
        let device: OwnedFd = kept.remove(DEVICE).ok_or_else(|| Error::other("the supervisor has no FUSE device"))?;
        let session = FuseSession::resume(&filesystem, (device, record.handshake), settings(&setup, ""))
            .cannot("take over", point)?;
        let serving = Self::new(sockets, record.mounted(), &session, &ended, Some(supervisor));
        let bound = SOCKET_NAMES.iter().filter_map(|name| kept.remove(*name)).map(UnixListener::from).collect();
        let started = serving.serve(session, ended).and_then(|()| serving.listen(bound).cannot("listen for", point));
        if let Err(error) = started {
            std::mem::forget(serving);
            return Err(error);
        }
        // Before Linux 6.9 the last daemon's unanswered requests are failed by their numbers, which only a new request shows.
        serving.mount.entry().inspect(|mount| _ = rustix::fs::statfs(&mount.point));
        filesystem.settle();
        Ok(serving)
    }

    fn new(
        sockets: Arc<Sockets>,
        mounted: Mounted,
        session: &FuseSession,
        ended: &Ended,
        supervisor: Option<&Arc<SupervisorLink>>,
    ) -> Self {
        let (setup, mount) = (&sockets.setup, Arc::new(OwnMount::new(mounted.clone())));
        let _ = sockets.file.set(setup.registry.store().anchor().join(address::in_store(&mounted)));
        let control = Arc::new(Control::new(setup.clone(), Some((mount.clone(), ended.clone()))));
        supervisor.inspect(|&link| _ = control.supervision.set((link.clone(), session.handover.clone())));
        let record = MountRecord::new(mounted, session.handover.handshake());
        let _entry = setup.registry.journal().map(|journal| journal.record(&record));
        Self { mount, control, sockets, _entry }
    }

    /// Starts the thread that answers the kernel.
    fn serve(&self, session: FuseSession, ended: Ended) -> Result<()> {
        let (mount, sockets, registry) = (self.mount.clone(), self.sockets.clone(), &self.sockets.setup.registry);
        registry.journal().map_or(Ok(()), |journal| journal.hand_over())?;
        let closed = registry.daemon_threads().keep_out_of(mount.made.device);
        let serve = move || {
            let served = session.serve();
            drop(closed);
            mount.forget();
            sockets.close();
            ended(served.cannot("go on serving", &mount.made.point));
        };
        let started = std::thread::Builder::new().name("mount".into()).spawn(serve);
        started.map(drop).cannot("start a thread for", &self.mount.made.point)
    }

    fn bind(&self) -> std::io::Result<Vec<UnixListener>> {
        let store = self.sockets.setup.registry.store().anchor();
        let file = &store.join(address::in_store(&self.mount.made));
        // No other living mount has this device, so a file of this name was left by a dead daemon.
        let _ = std::fs::remove_file(file);
        let in_store = std::fs::create_dir_all(store.join(address::SOCKETS)).and_then(|()| UnixListener::bind(file));
        let named = address::named_after(&self.mount.made).and_then(|name| UnixListener::bind_addr(&name));
        let named =
            named.inspect_err(|error| log::warn!("commands can reach this daemon only through its store: {error}"));
        // On a full disk there may be no room for the file.
        match (in_store, named) {
            (Err(error), Err(_)) => Err(error),
            (in_store, named) => Ok(in_store.into_iter().chain(named).collect()),
        }
    }

    fn listen(&self, sockets: Vec<UnixListener>) -> std::io::Result<()> {
        for socket in sockets {
            let control = self.control.clone();
            let listener = ControlListener::start(socket, move |client| control.serve_client(&client))?;
            self.sockets.open.lock().get_or_insert_default().push(listener);
        }
        Ok(())
    }

    /// Accepts no more clients.
    pub(super) fn stop_listening(&self) {
        self.sockets.close();
    }

    /// Takes the mount out of the tree, even if it is in use.
    pub fn detach(&self) -> Result<()> {
        self.mount.entry().map_or(Ok(()), |mount| mountpoint::detach(&mount))
    }
}

impl Sockets {
    fn new(setup: &Setup) -> Result<Arc<Self>> {
        if !setup.registry.set_mounted(true) {
            return Err(Error::usage("the context is mounted already; unmount it first"));
        }
        Ok(Arc::new(Self { setup: setup.clone(), open: Mutex::new(Some(Vec::new())), file: OnceLock::new() }))
    }

    fn close(&self) {
        // Only the first call does anything, since after that the registry may be another mount's.
        let mut open = self.open.lock();
        if let Some(listeners) = open.take() {
            drop(listeners);
            // The file is named after the device, which the kernel may have given to another mount. If it answers, it stays.
            let is_ours = |file: &&PathBuf| std::os::unix::net::UnixStream::connect(file).is_err();
            self.file.get().filter(is_ours).into_iter().for_each(|file| _ = std::fs::remove_file(file));
            self.setup.registry.set_mounted(false);
        }
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.close();
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        if let Err(error) = self.detach() {
            log::warn!("{error}");
        }
        self.stop_listening();
        self.control.dismiss();
    }
}
