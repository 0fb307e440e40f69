//! The daemon's main thread: it takes the first snapshot, mounts, handles signals, and cleans up at the end.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::show_path;
use collectionfs_store::Store;
use sd_notify::NotifyState;
use signal_hook::consts::SIGHUP;

use super::background::WaitingCommand;
use super::events::{Event, Events};
use super::site::Site;
use super::systemd::{self, notify, status_line};
use super::watchdog::Watchdog;
use crate::collection::{LOG_WARNING, Registry, environment};
use crate::config::{Config, Sources};
use crate::daemon::channel::{Message, PROGRAM};
use crate::daemon::control::log_file;
use crate::daemon::serving::Serving;
use crate::daemon::setup::Setup;
use crate::daemon::supervised::SupervisorLink;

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

/// Sets the limits, the allocator and the panic hook of a process that is to be a daemon.
pub fn prepare_process() {
    collectionfs_common::system::allow_more_descriptors();
    collectionfs_common::system::keep_large_blocks_apart();
    std::panic::set_hook(Box::new(|panic| log::error!("this is a bug in collectionfs: {panic}")));
}

/// The state of the daemon's main thread.
pub struct Daemon {
    pub setup: Setup,
    pub events: Events,
}

impl Daemon {
    pub fn new(
        plan: Plan,
        events: Events,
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
        Ok(Self { setup, events })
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
        // These go when the process ends. Dropping them takes time, and would let a waiting `unmount` return too early.
        std::mem::forget((serving, self));
        // While files are open in the detached mount, their readers may still need the watchdog.
        if !in_use {
            watchdog.dismiss();
        }
        served.unwrap_or(detached)
    }

    /// For a mount of one collection, takes the first snapshot, so that its errors show before mounting.
    pub fn open(&self, mut progress: impl FnMut(Option<(u64, u64)>)) -> Result<()> {
        let Some(only) = &self.setup.only else { return Ok(()) };
        let sender = self.events.sender.clone();
        only.when_open(move || _ = sender.send(Event::Opened));
        let result = loop {
            match self.events.receiver.recv_timeout(Duration::from_millis(100)) {
                Ok(Event::Signal(_)) => break Err(Error::other("interrupted")),
                Ok(_) => break only.open().map(drop),
                Err(_) => progress(only.progress()),
            }
            systemd::extend_timeout(Duration::from_secs(30));
        };
        progress(None);
        result
    }

    /// Mounts, and then lets the waiting command go on.
    pub fn mount(&self, site: &Site, command: Option<WaitingCommand>, watchdog: &Watchdog) -> Result<Serving> {
        let (registry, mountpoint, supervisor) = (&self.setup.registry, &site.mountpoint.path(), watchdog.supervisor());
        let setup = Setup { mountpoint: mountpoint.into(), ..self.setup.clone() };
        let guard = |connection, device: BorrowedFd<'_>| watchdog.guard(connection, device);
        let serving = match Serving::start(setup, self.events.on_end(), supervisor, guard) {
            Err(error) if site.is_private() => {
                // The `run` is told why, and may give its command a copy instead.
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
            // Starting the registry would drop the last snapshots of runs with other options, so it is not started.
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
            if let Ok(program) = File::open("/proc/self/exe") {
                link.keep(PROGRAM, program);
            }
            let log = registry.store().directory().join(log_file(registry.scope())).into();
            link.send(&Message::Serving { mountpoint: serving.mount.point().into(), log }, None);
        }
        registry.start().unwrap_or_else(|error| log::warn!("{error}"));
        notify(&[NotifyState::Ready, NotifyState::Status(&status_line(&self.setup))]);
    }

    /// Handles signals, and keeps systemd informed. Returns how the mount ended, or `None` if a signal asks for its
    /// end.
    fn serve(&self, serving: &Serving) -> Option<Result<()>> {
        let observer = self.events.observer();
        self.setup.registry.observe(Arc::downgrade(&observer));
        loop {
            match self.events.receiver.recv().ok()? {
                Event::Signal(SIGHUP) => {
                    let (control, sender) = (serving.control.clone(), self.events.sender.clone());
                    // On a thread of its own, so that a slow capture cannot hold up a SIGTERM.
                    let _ = std::thread::Builder::new().name("reload".into()).spawn(move || {
                        systemd::while_reloading(|| {
                            if let Err(error) = control.reload(LOG_WARNING) {
                                log::error!("nothing was reloaded: {error}");
                            }
                        });
                        sender.send(Event::Changed)
                    });
                }
                Event::Signal(_) => return None,
                Event::Ended(result) => return Some(result),
                Event::Opened | Event::Changed => notify(&[NotifyState::Status(&status_line(&self.setup))]),
            }
        }
    }

    /// Whether the kernel ends a detached mount within a moment, as it does unless something is open in it.
    fn ends_soon(&self) -> bool {
        let mut events = std::iter::from_fn(|| self.events.receiver.recv_timeout(Duration::from_millis(200)).ok());
        events.any(|event| matches!(event, Event::Ended(_)))
    }
}
