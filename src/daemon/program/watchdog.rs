//! A small process that frees a mount's readers when its daemon is killed but one of its threads cannot end.
//!
//! A thread that invalidates a name or fills a page may wait in the kernel, unkillably, for a
//! request to be answered. If the daemon is killed just then, the threads that would answer are
//! gone, yet the connection stays open for as long as that one thread lives. The watchdog ends
//! this by aborting the connection or, if it may not, by failing the requests itself. A supervised mount
//! has no separate watchdog, since its supervisor does this.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

use collectionfs_common::system;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, UnmountFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitOptions, kill_process, pidfd_open, set_parent_process_death_signal, waitpid,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::background;
use crate::daemon::channel::{Channel, Message};
use crate::daemon::supervised::SupervisorLink;
use crate::daemon::table;
use crate::fs::fuse::refuse_requests;

/// The daemon's handle on its watchdog process.
pub enum Watchdog {
    /// `lifeline` closes when the daemon's last thread has ended.
    Child {
        process: Pid,
        lifeline: Channel,
    },
    Supervisor(Arc<SupervisorLink>),
}

impl Watchdog {
    /// Forks the watchdog. Call it from the main thread, before there are others. The new process drops
    /// `inherited`. Unless it is dismissed, it calls `afterwards` once the daemon has fully ended.
    pub fn start<T>(inherited: &mut Option<T>, afterwards: Option<fn()>) -> io::Result<Self> {
        let (other_end, lifeline) = Channel::pair()?;
        let daemon = pidfd_open(rustix::process::getpid(), PidfdFlags::empty()).ok();
        if let Some(process) = system::fork()? {
            return Ok(Self::Child { process, lifeline });
        }
        drop((lifeline, inherited.take()));
        // A watchdog with work to do afterwards leaves the process group, to outlive a `kill -9` of the whole job.
        afterwards.inspect(|_| _ = rustix::process::setsid());
        let watched = watch(other_end);
        if let Some(afterwards) = afterwards {
            // The lifeline may close before the daemon's other files do.
            let patience = Timespec { tv_sec: 10, tv_nsec: 0 };
            let wait = |daemon| poll(&mut [PollFd::new(daemon, PollFlags::IN)], Some(&patience));
            daemon.iter().for_each(|daemon| _ = rustix::io::retry_on_intr(|| wait(daemon)));
            afterwards();
        }
        std::process::exit(watched.map_or(1, |()| 0));
    }

    /// Gives the watchdog a FUSE connection's number and device.
    pub fn guard(&self, connection: u32, device: BorrowedFd<'_>) {
        match self {
            Self::Child { lifeline, .. } => _ = lifeline.send(&Message::Mounted(connection), Some(device)),
            Self::Supervisor(link) => link.send(&Message::Mounted(connection), Some(device)),
        }
    }

    pub fn supervisor(&self) -> Option<&Arc<SupervisorLink>> {
        match self {
            Self::Child { .. } => None,
            Self::Supervisor(link) => Some(link),
        }
    }

    /// Ends the watchdog, so that no process outlives the daemon. Only safe once the mount has gone.
    pub fn dismiss(self) {
        if let Self::Child { process, .. } = self {
            let _ = kill_process(process, Signal::KILL).and_then(|()| waitpid(Some(process), WaitOptions::empty()));
        }
    }
}

/// The watchdog's work: it waits for the daemon's main thread to end, and aborts the connection if the other
/// threads do not follow within a second.
fn watch(lifeline: Channel) -> io::Result<()> {
    let mut signals = Signals::new([SIGUSR1, SIGINT, SIGTERM, SIGHUP])?;
    // Unlike any other sign of a parent's death, this signal comes as soon as its main thread ends.
    set_parent_process_death_signal(Some(Signal::USR1))?;
    rustix::thread::set_name(c"cfs-watchdog")?;
    std::env::set_current_dir("/")?;
    background::close_terminal()?;
    let Some((Message::Mounted(connection), Some(device))) = lifeline.receive() else {
        return Err(io::ErrorKind::UnexpectedEof.into());
    };
    let connection = FuseConnection::new(connection, device);
    let daemon = rustix::process::getppid();
    signals.forever().find(|&signal| signal == SIGUSR1 || rustix::process::getppid() != daemon);
    connection.abort_unless_closed(&lifeline)
}

/// The means to end a FUSE connection from outside its daemon.
pub struct FuseConnection {
    number: u32,
    /// The file that aborts it or, failing that, its device. An open device keeps the connection alive, so it is held
    /// only when there is no such file.
    abort: Result<File, OwnedFd>,
}

impl FuseConnection {
    pub fn new(number: u32, device: OwnedFd) -> Self {
        Self { number, abort: abort_switch(number).map_err(move |_| device) }
    }

    /// Fails the connection's requests, unless the last thread of the daemon at `lifeline` ends within a second.
    pub fn abort_unless_closed(&self, lifeline: &Channel) -> io::Result<()> {
        let patience = Timespec { tv_sec: 1, tv_nsec: 0 };
        if rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(lifeline, PollFlags::IN)], Some(&patience)))? > 0 {
            return Ok(());
        }
        match self.abort.as_ref() {
            Ok(mut abort) => abort.write_all(b"1"),
            Err(_) if rustix::process::geteuid().is_root() && force_unmount(self.number) => Ok(()),
            Err(device) => refuse_requests(device.try_clone()?, lifeline),
        }
    }
}

/// Forcing an unmount aborts the connection too, wherever the mount is by now. Root in a user namespace may do that.
fn force_unmount(connection: u32) -> bool {
    let mut mounts = table::all().into_iter().flatten();
    let mount = mounts.find(|mount| mount.device == (0, connection) && !mount.is_covered());
    mount.is_some_and(|mount| rustix::mount::unmount(&mount.point, UnmountFlags::FORCE).is_ok())
}

/// The file that aborts a connection when it is written to. It works even once the mount is detached.
fn abort_switch(connection: u32) -> io::Result<File> {
    File::options().write(true).open(format!("/sys/fs/fuse/connections/{connection}/abort")).or_else(|_| {
        // `fusectl` is not mounted. Root can open an instance of it without attaching that anywhere.
        let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let top = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        Ok(openat(top, format!("{connection}/abort"), OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?.into())
    })
}
