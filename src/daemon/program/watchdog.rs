//! A small process that frees the readers of a daemon that cannot finish dying.
//!
//! A thread that invalidates a name or fills a page may wait in the kernel, unkillably, for a
//! request to be answered. If the daemon is killed just then, the threads that would answer are
//! gone, yet the connection stays open for as long as that one thread lives. The watchdog ends
//! this by aborting the connection or, if it may not, by failing the requests itself.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use collectionfs_common::system;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, UnmountFlags, fsconfig_create, fsmount, fsopen};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitOptions, kill_process, pidfd_open, set_parent_process_death_signal, waitpid,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::background;
use crate::daemon::table;
use crate::fs::fuse::refuse_requests;

/// The daemon's handle on its watchdog process.
pub struct Watchdog {
    process: Pid,
    /// Closes when the daemon's last thread has ended.
    lifeline: UnixStream,
}

impl Watchdog {
    /// Forks the watchdog. Call it from the main thread, before there are others. The new process drops
    /// `inherited`. Unless it is dismissed, it calls `afterwards` once the daemon has fully ended.
    pub fn start<T>(inherited: &mut Option<T>, afterwards: Option<fn()>) -> io::Result<Self> {
        let (other_end, lifeline) = UnixStream::pair()?;
        let daemon = pidfd_open(rustix::process::getpid(), PidfdFlags::empty()).ok();
        if let Some(process) = system::fork()? {
            return Ok(Self { process, lifeline });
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
        let (mut space, devices) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [device]);
        let mut attached = SendAncillaryBuffer::new(&mut space);
        attached.push(SendAncillaryMessage::ScmRights(&devices));
        let number = connection.to_ne_bytes();
        let _ = rustix::net::sendmsg(&self.lifeline, &[IoSlice::new(&number)], &mut attached, SendFlags::NOSIGNAL);
    }

    /// Ends the watchdog, so that no process outlives the daemon. Only safe once the mount has gone.
    pub fn dismiss(self) {
        let _ =
            kill_process(self.process, Signal::KILL).and_then(|()| waitpid(Some(self.process), WaitOptions::empty()));
    }
}

/// The watchdog's work: it waits for the daemon's main thread to end, and aborts the connection if the other
/// threads do not follow within a second.
fn watch(lifeline: UnixStream) -> io::Result<()> {
    let mut signals = Signals::new([SIGUSR1, SIGINT, SIGTERM, SIGHUP])?;
    // Unlike any other notice of a parent's death, this comes when its main thread ends.
    set_parent_process_death_signal(Some(Signal::USR1))?;
    rustix::thread::set_name(c"cfs-watchdog")?;
    std::env::set_current_dir("/")?;
    background::close_terminal()?;
    let (connection, device) = guarded(&lifeline)?;
    // The device keeps the connection open, so it is held only if it will be needed.
    let abort = abort_switch(connection).map_err(move |_| device);
    let daemon = rustix::process::getppid();
    signals.forever().find(|&signal| signal == SIGUSR1 || rustix::process::getppid() != daemon);

    let patience = Timespec { tv_sec: 1, tv_nsec: 0 };
    if poll(&mut [PollFd::new(&lifeline, PollFlags::IN)], Some(&patience))? > 0 {
        return Ok(());
    }
    match abort {
        Ok(mut abort) => abort.write_all(b"1"),
        Err(_) if rustix::process::geteuid().is_root() && force_unmount(connection) => Ok(()),
        Err(device) => refuse_requests(device, lifeline),
    }
}

/// Waits for what [`Watchdog::guard`] sends.
fn guarded(lifeline: &UnixStream) -> io::Result<(u32, OwnedFd)> {
    let (mut number, mut space) = ([0; 4], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(lifeline, &mut [IoSliceMut::new(&mut number)], &mut attached, RecvFlags::CMSG_CLOEXEC)
    })?;
    let device = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut devices) => devices.next(),
        _ => None,
    });
    Ok((u32::from_ne_bytes(number), device.ok_or(io::ErrorKind::UnexpectedEof)?))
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
