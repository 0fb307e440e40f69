//! One worker, as its parent sees it.

use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, ExitStatus};
use std::time::{Duration, Instant};

use collectionfs_common::limits::{Limits, exceeded, show_size};
use log::debug;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::entry::MARKER;
use super::protocol::{Channel, Job, JobReply, WorkerMessage, WorkerSetup};
use crate::libxml::OUT_OF_MEMORY_EXIT;
use crate::source_files::SourceFileServer;

/// The time that a worker takes to start does not count against `process-time`.
const START_TIME: Duration = Duration::from_secs(60);

/// After this time on one member, a worker is free to move to any core again.
const QUICK_JOB: Duration = Duration::from_millis(10);

/// How long a killed worker is waited for, before a thread takes that over.
const END_TIME: Duration = Duration::from_secs(1);

/// The signals by which a process dies of its own doing. Any other was sent to it.
const CRASHES: [i32; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT, libc::SIGTRAP, libc::SIGSYS];

/// Why a worker gave no answer.
pub enum Death {
    /// The member made it crash, or passed a limit.
    ByMember(String),
    /// The same, while it was compiling this schema.
    BySchema { schema: String, message: String },
    /// The kernel or another process killed it, which says nothing about the member.
    FromOutside(ExitStatus),
}

pub struct WorkerProcess {
    pub id: u32,
    process: Option<process::Child>,
    channel: Channel,
    /// The worker's standard error, which is quoted if the worker dies.
    stderr: File,
    /// The schema that the worker is compiling, which gets the blame if the worker dies.
    compiling: Option<String>,
    /// The one core that the worker may run on, if it is bound to one.
    pub core: Option<usize>,
    /// The kernel kills the worker when this pipe closes, so that no worker outlives its parent.
    _lifeline: PipeWriter,
}

impl WorkerProcess {
    pub fn start(setup: &WorkerSetup) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let (watched, lifeline) = io::pipe()?;
        let stderr = File::from(memfd_create("worker-errors", MemfdFlags::CLOEXEC)?);
        let channel = Channel::new(ours)?;
        let process = Command::new("/proc/self/exe")
            .arg0("collectionfs-worker")
            // A program that loaded this library at run time has no hook, and should refuse to start.
            .arg("--collectionfs-worker")
            .env(MARKER, "1")
            .stdin(OwnedFd::from(theirs))
            .stdout(watched)
            .stderr(stderr.try_clone()?)
            // Ctrl-C is for the parent, which would take the worker's death for a crash.
            .process_group(0)
            .spawn()?;
        let mut child = Self {
            id: process.id(),
            process: Some(process),
            channel,
            stderr,
            compiling: None,
            core: None,
            _lifeline: lifeline,
        };
        child.channel.set_timeout(START_TIME)?;
        if let Err(error) = child.channel.send(setup, &[]).and_then(|()| child.channel.receive::<()>(0)) {
            let status = child.end();
            return Err(io::Error::new(error.kind(), child.describe(status)));
        }
        debug!("worker {} has started", child.id);
        child.channel.set_timeout(setup.limits.process_time)?;
        Ok(child)
    }

    /// Hands over a member, and has the worker run on this thread's core, which would otherwise be idle meanwhile. Left to
    /// itself, the scheduler often wakes the worker on another core, and small members then take half as long again.
    pub fn send(&mut self, job: &Job, member: &[u8]) -> io::Result<()> {
        self.bind_to(Some(sched_getcpu()).filter(|core| *core < CpuSet::MAX_CPU));
        self.channel.send(job, member)?;
        if !self.channel.has_frame_within(QUICK_JOB)? {
            self.bind_to(None);
        }
        Ok(())
    }

    /// With `None`, the worker may use the same cores as this thread. A failure costs only time.
    fn bind_to(&mut self, core: Option<usize>) {
        if std::mem::replace(&mut self.core, core) != core {
            let mut cores = CpuSet::new();
            match core {
                Some(core) => cores.set(core),
                None => cores = sched_getaffinity(None).unwrap_or(cores),
            }
            let _ = sched_setaffinity(self.process.as_ref().map(Pid::from_child), &cores);
        }
    }

    /// Waits for the reply, or until the worker starts on a schema for which `instead` has one.
    /// In that case the worker is of no more use.
    pub fn receive(
        &mut self,
        limits: &Limits,
        server: &SourceFileServer,
        instead: impl Fn(&str) -> Option<JobReply>,
    ) -> io::Result<(JobReply, Vec<u8>)> {
        // The worker's own time, which leaves out that of fetching source files.
        let mut spent = Duration::ZERO;
        loop {
            let started = Instant::now();
            match self.channel.receive(limits.process_memory)? {
                (WorkerMessage::Done(reply), body) => return Ok((reply, body)),
                (WorkerMessage::Compiling(schema), _) => (self.compiling, spent) = (schema, Duration::ZERO),
                (WorkerMessage::Wants(url), _) => {
                    spent += started.elapsed();
                    if spent > limits.process_time {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    let (answer, bytes) = server.answer(&url);
                    self.channel.send(&answer, &bytes)?;
                }
            }
            if let Some(reply) = self.compiling.as_deref().and_then(&instead) {
                return Ok((reply, Vec::new()));
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.compiling.is_none()
    }

    /// Ends a worker that failed to answer, and says why it did.
    pub fn post_mortem(mut self, error: &io::Error, limits: &Limits) -> Death {
        let status = self.end();
        let description = self.describe(status);
        // Had it still been alive, the signal would be the one that `end` sent.
        if has_hung_up(error)
            && let Some(status) = status
            && status.signal().is_some_and(|signal| !CRASHES.contains(&signal))
        {
            return Death::FromOutside(status);
        }
        let (subject, verb) = match &self.compiling {
            Some(schema) => (format!("the schema {schema}"), "compile"),
            None => ("it".to_owned(), "process"),
        };
        let message = if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) {
            let time = humantime::format_duration(limits.process_time);
            exceeded(format_args!("{subject} takes more than {time} to {verb}"), "process-time")
        } else if status.and_then(|status| status.code()) == Some(OUT_OF_MEMORY_EXIT)
            || description.contains("memory allocation of")
        {
            let memory = show_size(limits.process_memory);
            exceeded(format_args!("{subject} takes more than {memory} of memory to {verb}"), "process-memory")
        } else {
            format!("the worker that was parsing {subject} crashed: {description}")
        };
        match self.compiling.take() {
            Some(schema) => Death::BySchema { schema, message },
            None => Death::ByMember(message),
        }
    }

    fn describe(&self, status: Option<ExitStatus>) -> String {
        let mut words = [0; 512];
        let length = self.stderr.read_at(&mut words, 0).unwrap_or(0);
        let status = status.map_or("it does not answer".to_owned(), |status| status.to_string());
        match String::from_utf8_lossy(&words[..length]).trim() {
            "" => status,
            words => format!("{status}: {words}"),
        }
    }

    fn end(&mut self) -> Option<ExitStatus> {
        let mut process = self.process.take()?;
        // It may have ended by itself.
        let _ = process.kill();
        let (mut pause, mut waited) = (Duration::from_micros(100), Duration::ZERO);
        while waited < END_TIME {
            if let Some(status) = process.try_wait().ok()? {
                debug!("worker {} has ended", self.id);
                return Some(status);
            }
            std::thread::sleep(pause);
            waited += pause;
            pause *= 2;
        }
        // The worker is stuck in the kernel, perhaps on a dead network mount. A thread reaps it whenever it ends.
        let _ = std::thread::Builder::new().spawn(move || process.wait());
        None
    }
}

fn has_hung_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        self.end();
    }
}
