//! The daemon's side of supervision: it gives the supervisor descriptors for the next daemon, and asks for restarts.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blake3::Hash;
use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::text::{one_line, show_path};
use parking_lot::Mutex;
use rustix::net::SendFlags;
use rustix::process::{Pid, Signal, getpid, getppid, kill_process};
use serde::{Deserialize, Serialize};

use super::channel::{Channel, Message, Succession};
use super::protocol;
use crate::collection::{Entry, Inheritance, Journal, Journaled, LOG_WARNING};
use crate::snapshot::{Snapshot, next_serial};

/// The first argument of a daemon that takes over a mount, and of the trial run before a `restart`.
pub const TAKE_OVER: &str = "--take-over";
pub const TRY_TAKE_OVER: &str = "--try-take-over";
/// The names of the connections that keep a snapshot start with this.
pub const CLIENT: &str = "client ";
/// The name of the connection of a `restart` that waits for its answer.
const RESTART_CLIENT: &str = "restart";
const TRIAL_TIME: Duration = Duration::from_secs(30);

/// The descriptors that the supervisor kept for this daemon, by name.
pub type KeptDescriptors = BTreeMap<String, OwnedFd>;

pub struct SupervisorLink {
    channel: Channel,
    supervisor: Option<Pid>,
    pub succession: Succession,
    /// The path by which the program was first started. An upgrade puts the new program there.
    pub installed: PathBuf,
    restarting: Mutex<()>,
}

/// A client for which a snapshot is kept until it hangs up.
#[derive(Serialize, Deserialize)]
pub struct ClientRecord {
    /// The name of its connection among the kept descriptors.
    name: String,
    collection: u64,
    /// The snapshot's id, if the client is a `run` and so finds it in `.collection/snapshots`.
    held_as: Option<Hash>,
    /// The line that answers its request.
    answer: Vec<u8>,
}

impl Journaled for ClientRecord {
    const TOPIC: &str = "client";
}

impl ClientRecord {
    pub fn new(collection: u64, held_as: Option<Hash>, answer: Vec<u8>) -> Self {
        Self { name: format!("{CLIENT}{}", next_serial()), collection, held_as, answer }
    }
}

/// Keeps a client's connection and snapshot for the next daemon, until it is dropped.
pub struct KeptClient {
    _entry: Entry,
    link: Arc<SupervisorLink>,
    name: String,
}

impl Drop for KeptClient {
    fn drop(&mut self) {
        self.link.release(&self.name);
    }
}

impl SupervisorLink {
    pub fn new(channel: Channel, succession: Succession, installed: PathBuf) -> Arc<Self> {
        Arc::new(Self { channel, supervisor: getppid(), succession, installed, restarting: Mutex::default() })
    }

    /// `None` if the supervisor was killed. The daemon then serves on without one.
    pub fn supervisor_pid(&self) -> Option<u32> {
        self.supervisor.filter(|pid| Some(*pid) == getppid()).map(|pid| pid.as_raw_pid() as u32)
    }

    /// An error is ignored: it means that the supervisor has gone, and then nobody needs the message.
    pub fn send(&self, message: &Message, descriptor: Option<BorrowedFd<'_>>) {
        let _ = self.channel.send(message, descriptor);
    }

    pub fn keep(&self, name: &str, descriptor: impl AsFd) {
        self.send(&Message::Keep(name.into()), Some(descriptor.as_fd()));
    }

    pub fn release(&self, name: &str) {
        self.send(&Message::Release(name.into()), None);
    }

    /// Saves a client's connection and snapshot for the next daemon. Call it before the client is answered.
    pub fn keep_client(
        self: &Arc<Self>,
        journal: &Arc<Journal>,
        client: &UnixStream,
        record: ClientRecord,
        snapshot: &Arc<Snapshot>,
    ) -> KeptClient {
        self.keep(&record.name, client);
        let _entry = journal.record_with(&record, record.collection, snapshot);
        KeptClient { _entry, link: self.clone(), name: record.name }
    }

    /// Keeps the snapshots of the last daemon's clients. Returns a function for each client, which waits until that hangs
    /// up and then releases its snapshot.
    pub fn adopt_clients(
        self: &Arc<Self>,
        journal: &Arc<Journal>,
        inheritance: &Inheritance,
        kept: &mut KeptDescriptors,
    ) -> Result<Vec<impl FnOnce() + Send + use<>>> {
        let mut waits = Vec::new();
        for (record, snapshot) in inheritance.records::<ClientRecord>()? {
            let Some((client, snapshot)) = kept.remove(&record.name).map(UnixStream::from).zip(snapshot) else {
                continue;
            };
            let collection = inheritance.collection(record.collection);
            let hold = record.held_as.map(|id| {
                let _ = snapshot.lazy_id().set(id);
                collection.hold(snapshot.clone(), LOG_WARNING)
            });
            let hold = hold.transpose()?;
            // The last daemon may have died before it answered. A second answer does no harm, since a client reads only one.
            let _ = rustix::net::send(&client, &record.answer, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
            let record = ClientRecord { collection: collection.serial, ..record };
            let kept = self.keep_client(journal, &client, record, &snapshot);
            waits.push(move || {
                let _ = client.set_read_timeout(None).and_then(|()| io::copy(&mut &client, &mut io::sink()));
                drop((hold, kept));
            });
        }
        Ok(waits)
    }

    /// Ends this process, so that the installed program takes over and answers `client`. Returns only if that program
    /// fails its trial run. `drain` is called just before the end.
    pub fn restart(&self, client: &UnixStream, journal: &Journal, store: &Path, drain: impl FnOnce()) -> Result<()> {
        let _until_the_end = self.restarting.try_lock().ok_or_else(|| Error::other("another restart is under way"))?;
        self.try_installed(journal, store).map_err(|error| self.not_restarted(&cause(&error)))?;
        self.keep(RESTART_CLIENT, client);
        self.send(&Message::Restart(self.installed.clone().into()), None);
        drain();
        // The journal is always complete, so a restart can take the same path as a crash.
        kill_process(getpid(), Signal::KILL).map_err(Error::other)
    }

    /// Answers the `restart` that ended the last daemon, if one did. Call it once the mount is served.
    pub fn answer_restart(&self, kept: &mut KeptDescriptors) {
        let Some(client) = kept.remove(RESTART_CLIENT).map(UnixStream::from) else { return };
        let failed = || self.not_restarted("it ended before it served; the log may say why");
        let _ = protocol::send(client, &self.succession.is_asked_for.then_some(()).ok_or_else(failed));
        self.release(RESTART_CLIENT);
    }

    fn not_restarted(&self, reason: &str) -> Error {
        Error::other(format!("{} cannot take over, so the old program goes on: {reason}", show_path(&self.installed)))
    }

    fn try_installed(&self, journal: &Journal, store: &Path) -> io::Result<()> {
        let mut command = Command::new(&self.installed);
        command.arg0("collectionfs").arg(TRY_TAKE_OVER).arg(store).env_remove("JOURNAL_STREAM");
        let mut trial = command.stdin(journal.copy()?).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        let deadline = Instant::now() + TRIAL_TIME;
        while trial.try_wait()?.is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        let (status, mut said) = (trial.kill().and_then(|()| trial.wait())?, Vec::new());
        if status.success() {
            return Ok(());
        } else if let Some(mut stderr) = trial.stderr {
            // A child of the program may still have the pipe open.
            rustix::io::ioctl_fionbio(&stderr, true)?;
            let _ = stderr.read_to_end(&mut said);
        }
        Err(io::Error::other(match String::from_utf8_lossy(&said).trim().trim_start_matches("collectionfs: error: ") {
            "" => format!("its trial run ended with {status}"),
            said => one_line(said),
        }))
    }
}
