//! Another program's output, as a stream that ends in time and leaves no process behind.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, kill_process_group, waitid};

use super::reaper::Reaper;
use super::transcript::Transcript;
use crate::error::{Error, Result, cause, may_pass};
use crate::limits::exceeded;
use crate::text::show_path;

/// How often to check whether the program has ended. Its pipes cannot tell, since its children may hold them.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 5_000_000 };
/// How long to wait for more output once the program has ended, if a child of it still holds the pipe.
const GRACE: Duration = Duration::from_millis(500);

/// A running program, read as its standard output. The end of the output is an error unless the program succeeded in
/// time. Dropping this ends the program and all that it started.
pub struct Running {
    program: Child,
    reaper: Arc<Reaper>,
    stdout: Option<ChildStdout>,
    stderr: Option<ChildStderr>,
    /// What the program has written to standard error.
    transcript: Transcript,
    exit_code: Option<i32>,
    /// When the program started, moved forward by the time that it is not charged for.
    started: Instant,
    /// The time that the program may take, and the key under `[limits]` that sets it.
    limit: (Duration, &'static str),
    last_read: Instant,
    /// See [`Running::progress_flag`].
    made_progress: Rc<Cell<bool>>,
}

impl Running {
    /// Starts a program with no input. `limit` is the time that it may take, and the key under `[limits]` that sets
    /// that.
    pub fn start(command: Command, limit: (Duration, &'static str)) -> Result<Self> {
        Self::watched_by(Reaper::new()?, command, Stdio::null(), limit)
    }

    /// [`Running::start`] with an `input`, and with an existing reaper, which must watch nothing else meanwhile.
    pub fn watched_by(
        reaper: Arc<Reaper>,
        mut command: Command,
        input: Stdio,
        limit: (Duration, &'static str),
    ) -> Result<Self> {
        let started = Instant::now();
        let spawned = command.process_group(0).stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut program = spawned.map_err(|error| {
            let fix = "; check its `command`, and that the program is executable and its #! line is right";
            let fix = if may_pass(&error) { "" } else { fix };
            let message = format!(
                "cannot run it in {}: {}{fix}",
                show_path(command.get_current_dir().unwrap_or(Path::new("."))),
                cause(&error)
            );
            Error::unreadable(error).reworded(message)
        })?;
        reaper.watch(Some(program.id()));
        let (stdout, stderr) = (program.stdout.take(), program.stderr.take());
        let (transcript, exit_code, made_progress) = Default::default();
        Ok(Self {
            program,
            reaper,
            stdout,
            stderr,
            transcript,
            exit_code,
            started,
            limit,
            last_read: started,
            made_progress,
        })
    }

    /// A flag for the reader to set when the output that it last read was of use, as when it added members. The time
    /// that the reader took over that output is then not charged to the program. Any other time is, so that an endless
    /// stream of blank lines still times out.
    pub fn progress_flag(&self) -> Rc<Cell<bool>> {
        self.made_progress.clone()
    }

    /// Writes a request to a program whose input is a pipe, and gives the program its whole time again. The pipe must
    /// have room for the request, so that this never waits.
    pub fn send(&mut self, request: &[u8]) -> io::Result<()> {
        self.started = Instant::now();
        let pipe = self.program.stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        rustix::io::ioctl_fionbio(&*pipe, true)?;
        pipe.write_all(request)
    }

    /// Whether the program has not read all that was sent to it.
    pub fn has_unread_input(&self) -> bool {
        self.program.stdin.as_ref().is_some_and(|pipe| rustix::io::ioctl_fionread(pipe).is_ok_and(|count| count > 0))
    }

    /// Closes the program's input, and waits for at most `time` until it has ended.
    pub fn close_input_and_wait(&mut self, time: Duration) {
        (self.program.stdin, self.started, self.limit.0) = (None, Instant::now(), time);
        // Its status no longer matters.
        let _ = io::copy(self, &mut io::sink());
    }

    /// What the program has written to standard error since the last call.
    pub fn take_stderr(&mut self) -> Transcript {
        if let Some(pipe) = &mut self.stderr
            && let Ok(waiting) = rustix::io::ioctl_fionread(&*pipe)
        {
            // These bytes are in the pipe, so reading them cannot wait or fail.
            let _ = io::copy(&mut pipe.take(waiting), &mut self.transcript);
        }
        std::mem::take(&mut self.transcript)
    }

    /// The program's exit status, if it has ended by itself and all its output has been read.
    pub fn exit_code(&self) -> Option<i32> {
        self.exit_code
    }

    /// Waits a tick for output, and answers which of standard output and error can be read.
    fn readable(&self) -> io::Result<[bool; 2]> {
        let stdout = self.stdout.iter().map(|pipe| PollFd::new(pipe, PollFlags::IN));
        let mut pipes: Vec<_> = stdout.chain(self.stderr.iter().map(|pipe| PollFd::new(pipe, PollFlags::IN))).collect();
        // A program that has closed both is most likely ending, so the first ticks are short.
        let soon = Timespec::try_from(self.last_read.elapsed() / 20).unwrap_or(TICK).min(TICK);
        let tick = if pipes.is_empty() { soon } else { TICK };
        rustix::io::retry_on_intr(|| poll(&mut pipes, Some(&tick)))?;
        let is_ready = |pipe: Option<&PollFd<'_>>| pipe.is_some_and(|pipe| !pipe.revents().is_empty());
        Ok([self.stdout.is_some() && is_ready(pipes.first()), self.stderr.is_some() && is_ready(pipes.last())])
    }

    fn collect_stderr(&mut self) -> io::Result<()> {
        let mut buffer = [0; 8192];
        let count = read_or_close(&mut self.stderr, &mut buffer)?;
        self.transcript.write_all(&buffer[..count])
    }

    /// An error that says `what` the program did, and quotes the end of its standard error.
    pub fn failure(&self, what: String) -> Error {
        Error::unavailable(match self.transcript.tail_line() {
            Some(words) => format!("{what}; it said: {words}"),
            None => what,
        })
    }

    fn outcome(&self, status: WaitIdStatus) -> io::Result<usize> {
        match (status.exit_status(), status.terminating_signal()) {
            (Some(0), _) => Ok(0),
            (Some(code), _) => Err(io::Error::other(self.failure(format!("it exited with status {code}")))),
            (None, signal) => {
                let failure = self.failure(format!("it was killed by signal {}", signal.unwrap_or_default()));
                // These come from outside, as when memory runs out. Any other is the program's own crash.
                let is_from_outside =
                    matches!(signal, Some(libc::SIGKILL | libc::SIGTERM | libc::SIGINT | libc::SIGHUP));
                Err(io::Error::other(if is_from_outside { failure.transient() } else { failure }))
            }
        }
    }
}

impl Read for Running {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.made_progress.take() {
            self.started += self.last_read.elapsed();
        }
        let mut ended: Option<(WaitIdStatus, Instant)> = None;
        loop {
            if ended.is_none() {
                // The program is left unreaped, so that no other process group can get its id before we kill the group.
                let unreaped = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
                let status = waitid(WaitId::Pid(Pid::from_child(&self.program)), unreaped)?;
                ended = status.map(|status| (status, Instant::now()));
            }
            let [has_output, has_stderr] = self.readable()?;
            if has_stderr {
                self.collect_stderr()?;
            }
            let (timeout, key) = self.limit;
            if (ended.is_none() || has_output) && self.started.elapsed() > timeout {
                let what = format_args!("it ran for more than {}", humantime::format_duration(timeout));
                return Err(io::Error::other(self.failure(exceeded(what, key)).transient()));
            }
            if has_output && let count @ 1.. = read_or_close(&mut self.stdout, buffer)? {
                self.last_read = Instant::now();
                return Ok(count);
            }
            if let Some((status, when)) = ended
                && (self.stdout.is_none() && !has_stderr || when.elapsed() > GRACE)
            {
                self.exit_code = status.exit_status();
                return self.outcome(status);
            }
        }
    }
}

fn read_or_close(pipe: &mut Option<impl Read>, buffer: &mut [u8]) -> io::Result<usize> {
    let count = pipe.as_mut().map_or(Ok(0), |pipe| pipe.read(buffer))?;
    pipe.take_if(|_| count == 0);
    Ok(count)
}

impl Drop for Running {
    fn drop(&mut self) {
        // These fail only if the program has ended already.
        let _ = kill_process_group(Pid::from_child(&self.program), Signal::KILL);
        let _ = self.program.kill();
        self.reaper.watch(None);
        let _ = self.program.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_spent_on_new_members_is_not_charged() {
        for made_progress in [true, false] {
            let limit = Duration::from_secs(60);
            let mut running = Running::start(Command::new("yes"), (limit, "command-timeout")).unwrap();
            running.progress_flag().set(made_progress);
            // As if the reader had been away for twice the limit.
            running.started -= 2 * limit;
            running.last_read = running.started;
            assert_eq!(running.read(&mut [0; 8]).is_ok(), made_progress);
        }
    }
}
