//! The start of a mount's first daemon, with its watchdog or supervisor.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::ExcludedPaths;

use super::background::{self, ForkSide, WaitingCommand};
use super::events::Events;
pub use super::main_thread::Plan;
use super::main_thread::{Daemon, prepare_process};
use super::settings::Settings;
use super::site::Site;
use super::watchdog::Watchdog;
use super::{supervisor, systemd};
use crate::daemon::channel::Succession;
use crate::daemon::supervised::SupervisorLink;

/// Whether the daemon stays in the foreground, and whether it has a supervisor.
pub struct Manner {
    pub foreground: bool,
    pub supervise: bool,
}

/// Mounts, and serves until the mount ends. Returns the exit code, in the daemon and, if that is
/// another process, in the command too. `progress` is called often during a first capture.
pub fn run(plan: Plan, mountpoint: &Path, manner: Manner, progress: impl FnMut(Option<(u64, u64)>)) -> Result<u8> {
    systemd::enable();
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
    let site = || Site::at(mountpoint, store.as_deref(), &mut || systemd::extend_timeout(Duration::from_secs(120)));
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
    prepare_process();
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
