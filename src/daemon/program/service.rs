//! The daemon as a process: its start, its signals, and what it tells systemd.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, show_path};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::background::{self, ForkSide, WaitingCommand};
use super::site::Site;
use super::watchdog::Watchdog;
use crate::collection::{LOG_WARNING, Observer, Registry, environment};
use crate::config::{Config, Sources};
use crate::daemon::control::log_file;
use crate::daemon::serving::Serving;
use crate::daemon::setup::Setup;
use crate::snapshot::Changes;

/// What the command line asks a daemon to mount, and how.
pub struct Plan {
    pub sources: Sources,
    pub config: Config,
    /// The one collection to mount, if not all.
    pub uri: Option<String>,
    pub store: Option<PathBuf>,
    pub allow_other: bool,
    pub no_exec: bool,
}

/// Whether to notify systemd. The daemon of a `run` must not, since systemd's socket is then meant for the command.
static IS_SERVICE: AtomicBool = AtomicBool::new(false);

/// What the daemon's main thread waits for.
enum DaemonEvent {
    Signal(i32),
    /// The one collection has a snapshot, or has failed.
    Opened,
    /// What `status` would say has changed.
    Changed,
    /// The mount has gone.
    Ended(Result<()>),
}

/// Mounts, and serves until the mount ends. Returns the exit code, in the daemon and, if that is
/// another process, in the command too. `progress` is called often during a first capture.
pub fn run(plan: Plan, mountpoint: &Path, foreground: bool, progress: impl FnMut(Option<(u64, u64)>)) -> Result<u8> {
    IS_SERVICE.store(true, Ordering::Relaxed);
    let mut command = None;
    if !foreground {
        collectionfs_common::system::close_inherited_files();
        match background::fork_daemon().cannot("start a daemon for", mountpoint)? {
            ForkSide::Command { .. } => return Ok(0),
            ForkSide::Failed(code) => return Ok(code),
            ForkSide::CannotMount(reason) => return Err(Error::other(reason)),
            ForkSide::Daemon(own) => command = Some(own),
        }
    }
    // The watchdog is forked first, so that it does not inherit the lock on the mount point.
    let watchdog = Watchdog::start(&mut command, None).cannot("start a daemon for", mountpoint)?;
    let store = plan.store.clone();
    let site =
        || Site::at(mountpoint, store.as_deref(), &mut || notify(&[NotifyState::ExtendTimeoutUsec(120_000_000)]));
    run_daemon(plan, site, watchdog, command, progress).map(|()| 0)
}

/// The whole life of a daemon, in its own process: it takes the first snapshot, mounts, serves and cleans up.
/// `command` is `None` in the foreground.
pub(super) fn run_daemon(
    plan: Plan,
    site: impl FnOnce() -> Result<Site>,
    watchdog: Watchdog,
    command: Option<WaitingCommand>,
    progress: impl FnMut(Option<(u64, u64)>),
) -> Result<()> {
    collectionfs_common::system::allow_more_descriptors();
    collectionfs_common::system::keep_large_blocks_apart();
    std::panic::set_hook(Box::new(|panic| log::error!("this is a bug in collectionfs: {panic}")));
    let mut in_use = false;
    let result = Daemon::new(plan, site).and_then(|mut daemon| {
        let started = daemon.open(progress).and_then(|()| daemon.mount(command, &watchdog));
        let serving = started.inspect_err(|_| {
            daemon.setup.registry.shut_down();
            daemon.site.abandon(&daemon.setup.registry);
        })?;
        daemon.site.note_mounted();
        let served = daemon.serve(&serving);
        notify(&[NotifyState::Stopping]);
        let detached = serving.detach();
        daemon.setup.registry.shut_down();
        in_use = served.is_none() && !daemon.ends_soon();
        serving.stop_listening();
        if daemon.site.is_private() {
            daemon.site.tidy(&daemon.setup.registry);
        }
        // Dropping these would tell a waiting `unmount` that the daemon has ended before it has, and would take time.
        std::mem::forget((serving, daemon));
        served.unwrap_or(detached)
    });
    if !in_use {
        watchdog.dismiss();
    }
    result
}

/// The state of the daemon's main thread.
struct Daemon {
    setup: Setup,
    site: Site,
    events: Receiver<DaemonEvent>,
    sender: Sender<DaemonEvent>,
}

impl Daemon {
    fn new(plan: Plan, site: impl FnOnce() -> Result<Site>) -> Result<Self> {
        let Plan { sources, mut config, uri, allow_other, no_exec, .. } = plan;
        let (sender, events) = channel();
        forward_signals(sender.clone()).map_err(|error| Error::other(format!("cannot handle signals: {error}")))?;
        let site = site()?;
        if uri.is_some() {
            config.collections.values_mut().for_each(|definition| definition.preload = false);
        }
        let environment = environment(&config, ExcludedPaths { closed: site.closed.clone() }, allow_other);
        let registry = Registry::new(site.store.clone(), &site.address.scope, config, environment)?;
        let only = uri.map(|uri| registry.select(Some(&uri))).transpose()?;
        // A run's command is promised one snapshot, so nothing may refresh it.
        let sources = (!site.is_private()).then_some(sources);
        let setup = Setup { registry, only, mountpoint: site.mountpoint.path(), sources, no_exec };
        Ok(Self { setup, site, events, sender })
    }

    /// For a mount of one collection, takes the first snapshot, so that its errors show before mounting.
    fn open(&self, mut progress: impl FnMut(Option<(u64, u64)>)) -> Result<()> {
        let Some(only) = &self.setup.only else { return Ok(()) };
        let sender = self.sender.clone();
        only.when_open(move || _ = sender.send(DaemonEvent::Opened));
        let result = loop {
            match self.events.recv_timeout(Duration::from_millis(100)) {
                Ok(DaemonEvent::Signal(_)) => break Err(Error::other("interrupted")),
                Ok(_) => break only.open().map(drop),
                Err(_) => progress(only.progress()),
            }
            notify(&[NotifyState::ExtendTimeoutUsec(30_000_000)]);
        };
        progress(None);
        result
    }

    /// Mounts, and then lets the waiting command go on.
    fn mount(&self, command: Option<WaitingCommand>, watchdog: &Watchdog) -> Result<Serving> {
        let (registry, sender, mountpoint) = (&self.setup.registry, self.sender.clone(), &self.site.mountpoint.path());
        let setup = Setup { mountpoint: mountpoint.into(), ..self.setup.clone() };
        let ended = Arc::new(move |result| _ = sender.send(DaemonEvent::Ended(result)));
        let serving = match Serving::start(setup, ended, |connection, device| watchdog.guard(connection, device)) {
            Err(error) if self.site.is_private() => {
                // A `run` may go on with a copy.
                let _ = command.map(|command| command.decline(error.message()));
                return Err(error);
            }
            started => started?,
        };
        if !self.site.is_private() {
            self.setup.stray_pins().iter().for_each(|notice| log::warn!("{notice}"));
        }
        // A daemon that stayed in its directory would keep that file system busy.
        collectionfs_xml::remember_working_directory();
        std::env::set_current_dir("/").cannot("change to", Path::new("/"))?;
        if self.site.is_private() {
            // The registry is not started, so the last snapshots of runs with other options stay.
            command.map_or(Ok(()), |command| command.release(mountpoint)).cannot("detach the daemon of", mountpoint)?;
            return Ok(serving);
        }
        serving.control.logs_in_store.store(command.is_some(), Ordering::Relaxed);
        let left = command.map_or(Ok(()), |command| {
            command.leave(mountpoint, registry.store().anchor().join(log_file(registry.scope())))
        });
        left.cannot("detach the daemon of", mountpoint)?;
        log::info!("mounted {}", show_path(mountpoint));
        registry.start().unwrap_or_else(|error| log::warn!("{error}"));
        notify(&[NotifyState::Ready, NotifyState::Status(&summary(&serving, registry))]);
        Ok(serving)
    }

    /// Handles signals, and keeps systemd informed. Returns how the mount ended, or `None` if a signal asks for its
    /// end.
    fn serve(&self, serving: &Serving) -> Option<Result<()>> {
        let observer: Arc<dyn Observer> = Arc::new(StatusObserver(self.sender.clone()));
        self.setup.registry.observe(Arc::downgrade(&observer));
        loop {
            match self.events.recv().ok()? {
                DaemonEvent::Signal(SIGHUP) => {
                    let (control, sender) = (serving.control.clone(), self.sender.clone());
                    // On a thread of its own, so that a slow capture cannot hold up a SIGTERM.
                    let _ = std::thread::Builder::new().name("reload".into()).spawn(move || {
                        NotifyState::monotonic_usec_now()
                            .into_iter()
                            .for_each(|now| notify(&[NotifyState::Reloading, now]));
                        let _ = control
                            .reload(LOG_WARNING)
                            .inspect_err(|error| log::error!("nothing was reloaded: {error}"));
                        notify(&[NotifyState::Ready]);
                        sender.send(DaemonEvent::Changed)
                    });
                }
                DaemonEvent::Signal(_) => return None,
                DaemonEvent::Ended(result) => return Some(result),
                DaemonEvent::Opened | DaemonEvent::Changed => {
                    notify(&[NotifyState::Status(&summary(serving, &self.setup.registry))])
                }
            }
        }
    }

    /// Whether the kernel ends a detached mount within a moment, as it does unless something is open in it.
    fn ends_soon(&self) -> bool {
        let mut events = std::iter::from_fn(|| self.events.recv_timeout(Duration::from_millis(200)).ok());
        events.any(|event| matches!(event, DaemonEvent::Ended(_)))
    }
}

/// Tells the main thread when the status line for systemd is out of date.
struct StatusObserver(Sender<DaemonEvent>);

impl Observer for StatusObserver {
    fn replaced(&self, _: u64, _: Option<&Changes>) {
        let _ = self.0.send(DaemonEvent::Changed);
    }

    fn renamed(&self, _: &str) {
        let _ = self.0.send(DaemonEvent::Changed);
    }
}

/// The status line for systemd.
fn summary(serving: &Serving, registry: &Registry) -> String {
    let collections = serving.control.collections();
    let open: Vec<_> = collections.iter().filter_map(|collection| collection.current()).collect();
    let members = count(open.iter().map(|snapshot| snapshot.size().0).sum(), "member");
    let (collections, stored) = (count(collections.len() as u64, "collection"), show_size(registry.store().size()));
    format!("{} of {collections} open, {members}, {stored} stored", open.len())
}

fn forward_signals(sender: Sender<DaemonEvent>) -> std::io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let forward = move || signals.forever().try_for_each(|signal| sender.send(DaemonEvent::Signal(signal)));
    std::thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

/// Does nothing unless systemd listens.
fn notify(states: &[NotifyState]) {
    if IS_SERVICE.load(Ordering::Relaxed) {
        let _ = sd_notify::notify(states);
    }
}
