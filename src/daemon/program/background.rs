//! Going into the background, but only once the mount answers.
//!
//! Until then the daemon shares the command's terminal, so its progress and its errors are the
//! command's, and Ctrl-C reaches it.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use collectionfs_common::system;
use rustix::process::{Pid, Signal, WaitOptions, set_parent_process_death_signal, waitpid};

use super::logging;

/// The first byte of a daemon's answer that is a reason for not mounting. No path starts with it.
const CANNOT_MOUNT: u8 = 0;

/// Which of the two processes returns from [`fork_daemon`].
pub enum ForkSide {
    /// The command that the user ran, once the mount answers.
    Command { daemon: Pid, mountpoint: PathBuf },
    /// The command, if the daemon has failed and printed why. The command only has to exit with this code.
    Failed(u8),
    /// The command, if the daemon could not mount and has left it to the command to report the reason.
    CannotMount(String),
    /// The new daemon.
    Daemon(WaitingCommand),
}

/// The daemon's end of the pipe on which the command waits to hear that the mount answers.
pub struct WaitingCommand(PipeWriter);

/// Forks. The daemon returns at once, and the command when the daemon has mounted or failed. Call it before there
/// is a second thread.
pub fn fork_daemon() -> io::Result<ForkSide> {
    let (mut wait, ready) = io::pipe()?;
    let Some(daemon) = system::fork()? else {
        // A command that is killed while it waits must leave no daemon behind.
        set_parent_process_death_signal(Some(Signal::TERM))?;
        return Ok(ForkSide::Daemon(WaitingCommand(ready)));
    };
    drop(ready);
    let mut mountpoint = Vec::new();
    wait.read_to_end(&mut mountpoint)?;
    if let Some((&CANNOT_MOUNT, reason)) = mountpoint.split_first() {
        waitpid(Some(daemon), WaitOptions::empty())?;
        return Ok(ForkSide::CannotMount(String::from_utf8_lossy(reason).into()));
    } else if !mountpoint.is_empty() {
        return Ok(ForkSide::Command { daemon, mountpoint: OsString::from_vec(mountpoint).into() });
    }
    match waitpid(Some(daemon), WaitOptions::empty())?
        .map(|(_, status)| (status.exit_status(), status.terminating_signal()))
    {
        Some((Some(code), _)) => Ok(ForkSide::Failed(code as u8)),
        Some((_, Some(signal))) => Err(io::Error::other(format!("the daemon was killed by signal {signal}"))),
        _ => Err(io::Error::other("the daemon has gone")),
    }
}

impl WaitingCommand {
    /// Tells the command why there is no mount. The daemon prints nothing after this, and must end.
    pub fn decline(mut self, reason: &str) -> io::Result<()> {
        self.0.write_all(&[&[CANNOT_MOUNT], reason.as_bytes()].concat()).and_then(|()| close_terminal())
    }

    /// Lets the command go on. The daemon still ends with it, but no longer gets the terminal's signals.
    pub fn release(mut self, mountpoint: &Path) -> io::Result<()> {
        rustix::process::setsid()?;
        self.0.write_all(mountpoint.as_os_str().as_bytes())
    }

    /// Lets the command return. From now on the daemon does not end with the command, and logs to a file.
    pub fn leave(self, mountpoint: &Path, log: PathBuf) -> io::Result<()> {
        set_parent_process_death_signal(None)?;
        close_terminal()?;
        logging::redirect(log);
        self.release(mountpoint)
    }
}

/// Points the standard streams at `/dev/null`. A reader of the command's output would otherwise wait for ever for
/// its end.
pub fn close_terminal() -> io::Result<()> {
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&nothing)?;
    rustix::stdio::dup2_stdout(&nothing)?;
    Ok(rustix::stdio::dup2_stderr(&nothing)?)
}
