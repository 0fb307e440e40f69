//! The daemon as a process: its start, its signals, and what it tells systemd.

use std::ffi::OsStr;
use std::fs::File;
use std::ops::ControlFlow;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, show_path};
use collectionfs_store::Store;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::background::{self, ForkSide, WaitingCommand};
use super::settings::Settings;
use super::site::Site;
use super::supervisor;
use super::watchdog::Watchdog;
use crate::collection::{LOG_WARNING, Observer, Registry, environment};
use crate::config::{Config, Sources};
use crate::daemon::channel::{Message, PROGRAM, Succession};
use crate::daemon::control::log_file;
use crate::daemon::own_mount::Ended;
use crate::daemon::serving::Serving;
use crate::daemon::setup::Setup;
use crate::daemon::supervised::SupervisorLink;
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

/// Which processes a mount has.
pub struct Manner {
    pub foreground: bool,
    pub supervise: bool,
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
pub fn run(plan: Plan, mountpoint: &Path, manner: Manner, progress: impl FnMut(Option<(u64, u64)>)) -> Result<u8> {
    IS_SERVICE.store(true, Ordering::Relaxed);
    let mut command = None;
    if !manner.foreground {
        collectionfs_common::system::close_inherited_files();
        match background::fork_daemon().cannot("start a daemon for", mountpoint)? {
            ForkSide::Command { .. } => return Ok(0),
            ForkSide::Failed(code) => return Ok(code),
            ForkSide::CannotMount(reason) => return Err(Error::other(reason)),
            ForkSide::Daemon(own) => command = Some(own),
        }
    }
    // The watchdog is forked first, so that it does not inherit the lock on the mount point.
    let watchdog = match manner.supervise {
        true => match supervisor::start(&mut command).cannot("supervise", mountpoint)? {
            ControlFlow::Break(code) => return Ok(code),
            ControlFlow::Continue(channel) => {
                let started_as = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
                let installed = std::path::absolute(started_as).cannot("find", started_as)?;
                Watchdog::Supervisor(SupervisorLink::new(channel, Succession::default(), installed))
            }
        },
        false => Watchdog::start(&mut command, None).cannot("start a daemon for", mountpoint)?,
    };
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
    prepare_process(false);
    let (uri, logs_in_store) = (plan.uri.clone(), command.is_some());
    let start = || {
        let (events, mut site) = (Events::new()?, site()?);
        let (store, excluded) = (site.store.clone(), ExcludedPaths { closed: site.closed.clone() });
        let mut daemon = Daemon::new(plan, events, (store, &site.address.scope), &site.mountpoint.path(), excluded)?;
        // A run's command is promised one snapshot, so nothing may refresh it.
        daemon.setup.sources.take_if(|_| site.is_private());
        let begin_journal = |link| {
            Settings::new(&daemon.setup, uri, logs_in_store, Arc::as_ref(link)).begin_journal(&daemon.setup, link)
        };
        let journal = watchdog.supervisor().map(begin_journal).transpose()?;
        let started = daemon.open(progress).and_then(|()| daemon.mount(&site, command, &watchdog));
        let serving = started.inspect_err(|_| {
            daemon.setup.registry.shut_down();
            site.abandon(&daemon.setup.registry);
        })?;
        site.note_mounted();
        Ok((daemon, serving, site, journal))
    };
    match start() {
        Ok((daemon, serving, site, _journal)) => {
            let registry = daemon.setup.registry.clone();
            daemon.serve_to_the_end(serving, watchdog, move || {
                if site.is_private() {
                    site.tidy(&registry);
                }
                // The lock on a run's mount point must last as long as the process.
                std::mem::forget(site);
            })
        }
        Err(error) => {
            watchdog.dismiss();
            Err(error)
        }
    }
}

/// Makes this process fit to be a daemon. With `is_service`, it notifies systemd.
pub(super) fn prepare_process(is_service: bool) {
    IS_SERVICE.fetch_or(is_service, Ordering::Relaxed);
    collectionfs_common::system::allow_more_descriptors();
    collectionfs_common::system::keep_large_blocks_apart();
    std::panic::set_hook(Box::new(|panic| log::error!("this is a bug in collectionfs: {panic}")));
}

/// The queue of what the main thread waits for. Signals go into it from the moment that it is made.
pub(super) struct Events(Sender<DaemonEvent>, Receiver<DaemonEvent>);

impl Events {
    pub fn new() -> Result<Self> {
        let (sender, events) = channel();
        forward_signals(sender.clone()).map_err(|error| Error::other(format!("cannot handle signals: {error}")))?;
        Ok(Self(sender, events))
    }
}

/// The state of the daemon's main thread.
pub(super) struct Daemon {
    pub setup: Setup,
    events: Receiver<DaemonEvent>,
    sender: Sender<DaemonEvent>,
}

impl Daemon {
    pub fn new(
        plan: Plan,
        Events(sender, events): Events,
        (store, scope): (Arc<Store>, &str),
        mountpoint: &Path,
        excluded_paths: ExcludedPaths,
    ) -> Result<Self> {
        let Plan { sources, mut config, uri, allow_other, no_exec, .. } = plan;
        if uri.is_some() {
            config.collections.values_mut().for_each(|definition| definition.preload = false);
        }
        let environment = environment(&config, excluded_paths, allow_other);
        let registry = Registry::new(store, scope, config, environment)?;
        let only = uri.map(|uri| registry.select(Some(&uri))).transpose()?;
        let setup = Setup { registry, only, mountpoint: mountpoint.into(), sources: Some(sources), no_exec };
        Ok(Self { setup, events, sender })
    }

    /// What tells the main thread that the mount has gone.
    pub fn ended(&self) -> Ended {
        let sender = self.sender.clone();
        Arc::new(move |result| _ = sender.send(DaemonEvent::Ended(result)))
    }

    /// Serves until the mount ends or a signal ends it, and cleans up. `tidy` is called last.
    pub fn serve_to_the_end(self, serving: Serving, watchdog: Watchdog, tidy: impl FnOnce()) -> Result<()> {
        let served = self.serve(&serving);
        notify(&[NotifyState::Stopping]);
        let detached = serving.detach();
        watchdog.supervisor().inspect(|link| link.send(&Message::Ended, None));
        self.setup.registry.shut_down();
        let in_use = served.is_none() && !self.ends_soon();
        serving.stop_listening();
        tidy();
        // Dropping these would tell a waiting `unmount` that the daemon has ended before it has, and would take time.
        std::mem::forget((serving, self));
        if !in_use {
            watchdog.dismiss();
        }
        served.unwrap_or(detached)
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
    fn mount(&self, site: &Site, command: Option<WaitingCommand>, watchdog: &Watchdog) -> Result<Serving> {
        let (registry, mountpoint, supervisor) = (&self.setup.registry, &site.mountpoint.path(), watchdog.supervisor());
        let setup = Setup { mountpoint: mountpoint.into(), ..self.setup.clone() };
        let guard = |connection, device: BorrowedFd<'_>| watchdog.guard(connection, device);
        let serving = match Serving::start(setup, self.ended(), supervisor, guard) {
            Err(error) if site.is_private() => {
                // A `run` may go on with a copy.
                let _ = command.map(|command| command.decline(error.message()));
                return Err(error);
            }
            started => started?,
        };
        if !site.is_private() {
            self.setup.stray_pins().iter().for_each(|warning| log::warn!("{warning}"));
        }
        // A daemon that stayed in its directory would keep that file system busy.
        collectionfs_xml::remember_working_directory();
        std::env::set_current_dir("/").cannot("change to", Path::new("/"))?;
        if site.is_private() {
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
        self.announce(&serving, supervisor);
        Ok(serving)
    }

    /// Starts to preload, and tells the supervisor and systemd that the mount is served.
    pub fn announce(&self, serving: &Serving, supervisor: Option<&Arc<SupervisorLink>>) {
        let registry = &self.setup.registry;
        if let Some(link) = supervisor {
            // From now on the daemon serves on even if its supervisor is killed.
            let _ = rustix::process::set_parent_process_death_signal(None);
            File::open("/proc/self/exe").into_iter().for_each(|program| link.keep(PROGRAM, program));
            let log = registry.store().directory().join(log_file(registry.scope())).into();
            link.send(&Message::Serving { mountpoint: serving.mount.point().into(), log }, None);
        }
        registry.start().unwrap_or_else(|error| log::warn!("{error}"));
        notify(&[NotifyState::Ready, NotifyState::Status(&summary(serving, registry))]);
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
