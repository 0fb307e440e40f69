//! The private mount of a `run`. Its daemon is a child that ends with the run.
//!
//! Whichever process is killed, another unmounts: the daemon when the run dies, and the watchdog
//! when the daemon does. If all die at once, the next run does.

use std::path::PathBuf;

use collectionfs_common::error::{IoContext, Result};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use super::background::{self, ForkSide};
use super::run_mounts;
use super::service::{self, Plan};
use super::site::Site;
use super::watchdog::Watchdog;
use crate::collection::stores::StoreAddress;

/// A mount for one `run`. Dropping it unmounts, and waits until its mount point is free for the next run.
pub struct PrivateMount {
    daemon: Pid,
    pub point: PathBuf,
}

/// How starting a private mount came out, in the process that is given this.
pub enum Started {
    Mounted(PrivateMount),
    /// The snapshot was taken, but mounting failed for this reason, which has not been printed.
    CannotMount(String),
    /// This process is to exit with the code: it is the daemon and has finished, or the daemon has failed and said why.
    Exit(u8),
}

impl PrivateMount {
    /// Forks a daemon, and so returns in two processes.
    pub fn start(mut plan: Plan, progress: impl FnMut(Option<(u64, u64)>)) -> Result<Started> {
        plan.config.make_all_stable();
        let (name, definition) = plan.config.select(plan.uri.as_deref())?;
        let source = definition.uri.map_err(|error| error.at(name))?.identity();
        let given = plan.store.as_deref().map(StoreAddress::given);
        let address = given.map_or_else(|| StoreAddress::of_source(&source), Ok)?;
        let store = address.directory.clone();
        let mut command = match background::fork_daemon().cannot("start a daemon for", &store)? {
            ForkSide::Command { daemon, mountpoint } => {
                return Ok(Started::Mounted(Self { daemon, point: mountpoint }));
            }
            ForkSide::Failed(code) => return Ok(Started::Exit(code)),
            ForkSide::CannotMount(reason) => return Ok(Started::CannotMount(reason)),
            ForkSide::Daemon(command) => Some(command),
        };
        let watchdog =
            Watchdog::start(&mut command, Some(run_mounts::clear_dead)).cannot("start a daemon for", &store)?;
        service::run_daemon(plan, || Site::private(address), watchdog, command, progress).map(|()| Started::Exit(0))
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        let _ = kill_process(self.daemon, Signal::TERM);
        let ended = rustix::io::retry_on_intr(|| waitpid(Some(self.daemon), WaitOptions::empty()));
        if ended.ok().flatten().is_some_and(|(_, status)| status.signaled()) {
            run_mounts::clear_dead();
        }
    }
}
