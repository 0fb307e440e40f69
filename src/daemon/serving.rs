//! A mount that this process serves.

use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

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
    /// `None` once they are closed.
    open: Mutex<Option<Vec<ControlListener>>>,
    /// The socket file in the store.
    file: OnceLock<PathBuf>,
}

impl Serving {
    /// Mounts, and returns once the mount answers. Before any request is read, `guard` gets the connection's number
    /// and its device.
    pub fn start(setup: Setup, ended: Ended, guard: impl FnOnce(u32, BorrowedFd<'_>)) -> Result<Self> {
        let Setup { registry, only, mountpoint, no_exec, .. } = setup.clone();
        if !registry.set_mounted(true) {
            return Err(Error::usage("the context is mounted already; unmount it first"));
        }
        let (store, sockets) = (
            registry.store(),
            Arc::new(Sockets { setup: setup.clone(), open: Mutex::new(Some(Vec::new())), file: OnceLock::new() }),
        );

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
        let serving = Self { mount, control, sockets };
        serving.listen().cannot("make a control socket in", store.directory())?;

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

    fn listen(&self) -> std::io::Result<()> {
        let store = self.sockets.setup.registry.store().anchor();
        let file = self.sockets.file.get_or_init(|| store.join(address::in_store(&self.mount.made)));
        // No other living mount has this device, so a file of this name was left by a dead daemon.
        let _ = std::fs::remove_file(file);
        let in_store = std::fs::create_dir_all(store.join(address::SOCKETS)).and_then(|()| UnixListener::bind(file));
        let named = address::named_after(&self.mount.made).and_then(|name| UnixListener::bind_addr(&name));
        let named =
            named.inspect_err(|error| log::warn!("commands can reach this daemon only through its store: {error}"));
        // On a full disk there may be no room for the file.
        let sockets = match (in_store, named) {
            (Err(error), Err(_)) => return Err(error),
            (in_store, named) => in_store.into_iter().chain(named),
        };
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
    fn close(&self) {
        // Only the first call does anything, since after that the registry may be another mount's.
        let mut open = self.open.lock();
        if let Some(listeners) = open.take() {
            // The kernel may have given the device to another mount already, whose socket answers.
            drop(listeners);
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
