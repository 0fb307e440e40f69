//! A mount that this process serves.

use std::os::fd::BorrowedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use parking_lot::Mutex;

use super::control::Control;
use super::listener::ControlListener;
use super::own_mount::{Ended, OwnMount};
use super::setup::Setup;
use super::{address, mountpoint, table};
use crate::fs::Filesystem;
use crate::fs::fuse::{FuseSession, MountSettings};

/// A mount with the threads that serve it and its control socket. Dropping it unmounts.
pub struct Serving {
    pub(super) mount: Arc<OwnMount>,
    pub(super) control: Arc<Control>,
    sockets: Arc<Sockets>,
}

/// The listeners of the control socket.
struct Sockets {
    setup: Setup,
    listeners: Mutex<Vec<ControlListener>>,
}

impl Serving {
    /// Mounts, and returns once the mount answers. Before any request is read, `guard` gets the connection's number
    /// and its device.
    pub fn start(setup: Setup, ended: Ended, guard: impl FnOnce(u32, BorrowedFd<'_>)) -> Result<Self> {
        let Setup { registry, only, mountpoint, no_exec, .. } = setup.clone();
        let (store, socket) = (registry.store(), address::in_store(registry.store().anchor()));
        if UnixStream::connect(&socket).is_ok() {
            return Err(Error::usage("the context is mounted already; unmount it first"));
        }
        let _ = std::fs::remove_file(&socket);
        let in_store = UnixListener::bind(socket).cannot("make a control socket in", store.directory())?;

        // Without `sources`, as in a `run`, nothing can refresh the one collection.
        let never_changes = only.as_ref().is_some_and(|only| setup.sources.is_none() || only.is_pinned_for_good());
        let settings = MountSettings { source: &table::source_for(store.directory()), no_exec, never_changes };
        let filesystem = Filesystem::new(registry.clone(), only);
        let session = FuseSession::mount(&filesystem, &mountpoint, settings)
            .map_err(|error| mountpoint::explain(&error, &mountpoint))?;
        let lost = || Error::other(format!("{} went away while it was being mounted", show_path(&mountpoint)));
        let mount = Arc::new(OwnMount::new(table::at(&mountpoint)?.ok_or_else(lost)?));
        guard(mount.made.device.1, session.device());
        let control = Arc::new(Control::new(setup.clone(), Some((mount.clone(), ended.clone()))));
        let serving = Self { mount, control, sockets: Arc::new(Sockets { setup, listeners: Mutex::default() }) };
        serving.listen(in_store).cannot("start a thread for", &mountpoint)?;

        let (mount, sockets) = (serving.mount.clone(), serving.sockets.clone());
        let closed = registry.daemon_threads().keep_out_of(mount.made.device);
        let serve = move || {
            let served = session.serve();
            drop(closed);
            mount.forget();
            sockets.close();
            ended(served.cannot("go on serving", &mount.made.point));
        };
        std::thread::Builder::new().name("mount".into()).spawn(serve).cannot("start a thread for", &mountpoint)?;
        rustix::fs::statfs(&mountpoint).cannot("get an answer from", &mountpoint)?;
        // The default read-ahead of 128 KiB costs a large member many round trips. Only root can raise it.
        let (major, minor) = serving.mount.made.device;
        let _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), "4096");
        Ok(serving)
    }

    fn listen(&self, in_store: UnixListener) -> std::io::Result<()> {
        let named = address::named_after(&self.mount.made).and_then(|name| UnixListener::bind_addr(&name));
        let named =
            named.inspect_err(|error| log::warn!("commands can reach this daemon only through its store: {error}"));
        for socket in [in_store].into_iter().chain(named) {
            let control = self.control.clone();
            self.sockets
                .listeners
                .lock()
                .push(ControlListener::start(socket, move |client| control.serve_client(&client))?);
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
    fn close(&self) {
        let mut listeners = self.listeners.lock();
        // Only the first call removes the socket file, since after that it may belong to a later mount.
        if !listeners.is_empty() {
            let _ = std::fs::remove_file(address::in_store(self.setup.registry.store().anchor()));
        }
        listeners.clear();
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
