//! The supervisor: a small process that keeps a mount, and starts a new daemon when one dies.
//!
//! It knows nothing of collections. It keeps the descriptors that a daemon gives it, such as the FUSE device and the
//! journal, and gives them to the next. While the device is open, the kernel queues readers' requests.

use std::ffi::OsString;
use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use collectionfs_common::error::cause;
use collectionfs_common::system;
use collectionfs_common::text::show_path;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::process::{Pid, Signal, WaitOptions, WaitStatus, kill_process, set_parent_process_death_signal, waitpid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::background::WaitingCommand;
use super::watchdog::FuseConnection;
use crate::daemon::channel::{Channel, DEVICE, Message, PROGRAM, Succession};
use crate::daemon::supervised::{KeptDescriptors, TAKE_OVER};

/// The supervisor gives up after this many deaths within [`DEATH_WINDOW`], or with no daemon serving in between.
const MAX_DEATHS: usize = 5;
/// Tests that kill many daemons set this to another number.
const MAX_DEATHS_VARIABLE: &str = "COLLECTIONFS_MAX_DEATHS";
const DEATH_WINDOW: Duration = Duration::from_secs(60);
/// A daemon that has not taken over after this long is killed.
const START_TIME: Duration = Duration::from_secs(60);
/// How often the supervisor looks for signals, and for a daemon that is dead but for threads stuck in the kernel.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

struct Daemon {
    pid: Pid,
    channel: Channel,
    is_serving: bool,
}

#[derive(Default)]
struct Supervisor {
    /// The `mount` command, until the first daemon serves.
    command: Option<WaitingCommand>,
    mountpoint: PathBuf,
    kept: KeptDescriptors,
    connection: Option<FuseConnection>,
    succession: Succession,
    /// The program that a `restart` has asked for.
    next_program: Option<OsString>,
    /// Dead daemons with a thread that waits in the kernel for a request to be answered.
    stuck: Vec<Daemon>,
    /// SIGTERM or SIGINT has come, so each daemon is told to unmount.
    is_stopping: bool,
    wants_reload: bool,
    has_ended: bool,
}

/// Forks the first daemon, and so returns in two processes. The daemon gets `Continue` at once. The supervisor gets
/// `Break` with its exit code, when the mount has ended. Call it before there is a second thread.
pub fn start(command: &mut Option<WaitingCommand>) -> io::Result<ControlFlow<u8, Channel>> {
    let (channel, other_end) = Channel::pair()?;
    let Some(pid) = system::fork()? else {
        set_parent_process_death_signal(Some(Signal::TERM))?;
        return Ok(ControlFlow::Continue(other_end));
    };
    drop(other_end);
    system::allow_more_descriptors();
    rustix::thread::set_name(c"cfs-supervisor")?;
    std::env::set_current_dir("/")?;
    let mut supervisor = Supervisor { command: command.take(), ..Supervisor::default() };
    let code = supervisor.run(Daemon { pid, channel, is_serving: false });
    supervisor.kept.clear();
    if let Some(connection) = &supervisor.connection {
        supervisor.stuck.iter().try_for_each(|daemon| connection.abort_unless_closed(&daemon.channel))?;
    }
    code.map(ControlFlow::Break)
}

impl Supervisor {
    fn run(&mut self, first: Daemon) -> io::Result<u8> {
        let max_deaths = std::env::var(MAX_DEATHS_VARIABLE).ok().and_then(|it| it.parse().ok()).unwrap_or(MAX_DEATHS);
        let (mut signals, mut next) = (Signals::new([SIGINT, SIGTERM, SIGHUP])?, Ok(first));
        let (mut deaths, mut failed_starts) = (Vec::new(), 0);
        loop {
            let served_before = self.succession.served;
            let status = next.and_then(|daemon| self.attend(daemon, &mut signals));
            let has_served = self.succession.served > served_before;
            if self.has_ended || self.succession.served == 0 {
                let code = status?.and_then(|status| status.exit_status());
                return code.map(|code| code as u8).ok_or_else(|| io::Error::other("the daemon was killed"));
            }
            // A daemon that is still starting dies of these signals, yet the sender meant to unmount.
            let signal = status.as_ref().ok().and_then(|status| (*status)?.terminating_signal());
            self.is_stopping |= matches!(signal, Some(SIGTERM | SIGINT));
            let (point, end) = (show_path(&self.mountpoint), describe(&status));
            if self.succession.is_asked_for && !has_served {
                log::error!("{point}: the new program {end}, so the old one goes on");
            } else if self.next_program.is_none() {
                deaths.retain(|death: &Instant| death.elapsed() < DEATH_WINDOW);
                deaths.push(Instant::now());
                failed_starts = if has_served { 0 } else { failed_starts + 1 };
                if deaths.len().max(failed_starts) >= max_deaths {
                    log::error!("{point}: the daemon {end}; giving up after {max_deaths} deaths, so mount it again");
                    return Ok(1);
                }
                log::error!("{point}: the daemon {end}; starting another");
                std::thread::sleep(Duration::from_millis(50) * failed_starts.min(20) as u32);
            }
            next = self.start_successor();
        }
    }

    /// Handles a daemon's messages and passes signals on to it, until it is dead. Returns its exit status, or `None` if
    /// stuck threads keep it from ending.
    fn attend(&mut self, mut daemon: Daemon, signals: &mut Signals) -> io::Result<Option<WaitStatus>> {
        let (started, mut is_stuck) = (Instant::now(), false);
        loop {
            let patience = if is_stuck { Timespec::default() } else { TICK };
            if poll(&mut [PollFd::new(&daemon.channel, PollFlags::IN)], Some(&patience)) == Ok(1) {
                if !self.receive(&mut daemon) {
                    let ended = rustix::io::retry_on_intr(|| waitpid(Some(daemon.pid), WaitOptions::empty()))?;
                    return Ok(ended.map(|(_, status)| status));
                }
            } else if is_stuck
                && self.has_ended
                && let Some(connection) = &self.connection
            {
                // No daemon follows, and this one's exit code is needed. It may only be slow in closing its files.
                connection.abort_unless_closed(&daemon.channel)?;
            } else if is_stuck {
                self.stuck.push(daemon);
                return Ok(None);
            } else {
                is_stuck = is_dead_but_for_stuck_threads(daemon.pid);
                self.stuck.retain(|other| matches!(waitpid(Some(other.pid), WaitOptions::NOHANG), Ok(None)));
            }
            for signal in signals.pending() {
                match signal {
                    SIGHUP => self.wants_reload = true,
                    _ => self.is_stopping = true,
                }
            }
            let is_taking_over = !daemon.is_serving && self.succession.served > 0;
            let signal = match is_taking_over {
                true => (started.elapsed() > START_TIME).then_some(Signal::KILL),
                false if self.is_stopping => Some(Signal::TERM),
                false => std::mem::take(&mut self.wants_reload).then_some(Signal::HUP),
            };
            signal.inspect(|signal| _ = kill_process(daemon.pid, *signal));
        }
    }

    /// Acts on one message. False if the daemon has closed its end.
    fn receive(&mut self, daemon: &mut Daemon) -> bool {
        let Some(message) = daemon.channel.receive() else { return false };
        match message {
            (Message::Mounted(number), Some(device)) => {
                self.connection = device.try_clone().ok().map(|copy| FuseConnection::new(number, copy));
                self.kept.insert(DEVICE.into(), device);
            }
            (Message::Keep(name), Some(descriptor)) if !self.has_ended => _ = self.kept.insert(name, descriptor),
            (Message::Release(name), _) => _ = self.kept.remove(&name),
            (Message::Serving { mountpoint, log }, _) => {
                (daemon.is_serving, self.mountpoint) = (true, mountpoint.into());
                self.succession.served += 1;
                if let Some(Err(error)) = self.command.take().map(|it| it.leave(&self.mountpoint, log.into())) {
                    log::warn!("cannot detach the supervisor: {}", cause(&error));
                }
                // Unless its unit says otherwise, systemd listens only to the process that it started.
                let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
            }
            (Message::Restart(program), _) => self.next_program = Some(program),
            (Message::Ended, _) => (self.has_ended, self.kept) = (true, KeptDescriptors::new()),
            _ => {}
        }
        true
    }

    /// Starts the program that was asked for or else, even if its file has been replaced, the one that served last.
    fn start_successor(&mut self) -> io::Result<Daemon> {
        self.succession.started += 1;
        self.succession.is_asked_for = self.next_program.is_some();
        let same = self.kept.get(PROGRAM).map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()).into());
        let program = self.next_program.take().or(same).ok_or(io::ErrorKind::NotFound)?;
        let (channel, other_end) = Channel::pair()?;
        set_socket_timeout(&channel, Timeout::Send, Some(START_TIME))?;
        let child = Command::new(program)
            .arg0("collectionfs")
            .arg(TAKE_OVER)
            .arg(&self.mountpoint)
            .stdin(other_end.0)
            .spawn()?;
        let mut kept = self.kept.iter();
        // A daemon that does not read these has died, or will be killed for being late.
        let _ = kept
            .try_for_each(|(name, descriptor)| channel.send(&Message::Keep(name.clone()), Some(descriptor.as_fd())))
            .and_then(|()| channel.send(&Message::Start(self.succession), None));
        Ok(Daemon { pid: Pid::from_child(&child), channel, is_serving: false })
    }
}

fn describe(end: &io::Result<Option<WaitStatus>>) -> String {
    match end.as_ref().map(|status| status.map(|status| (status.exit_status(), status.terminating_signal()))) {
        Err(error) => format!("could not be started: {}", cause(error)),
        Ok(Some((Some(code), _))) => format!("ended with exit code {code}"),
        Ok(Some((_, Some(signal)))) => format!("was killed by signal {signal}"),
        Ok(_) => "died".into(),
    }
}

/// Whether a process's main thread has ended, and each other one waits where it cannot be killed. `waitpid` does not
/// report that, and the threads go on only when the next daemon answers the requests that they wait for.
fn is_dead_but_for_stuck_threads(process: Pid) -> bool {
    let state = |thread: &Path| {
        let stat = std::fs::read(thread.join("stat")).ok()?;
        stat.rsplit(|&byte| byte == b')').next()?.get(1).copied()
    };
    let directory = PathBuf::from(format!("/proc/{process}"));
    let is_still = |thread: std::fs::DirEntry| matches!(state(&thread.path()), None | Some(b'Z' | b'X' | b'D'));
    state(&directory) == Some(b'Z') && directory.join("task").read_dir().is_ok_and(|all| all.flatten().all(is_still))
}
