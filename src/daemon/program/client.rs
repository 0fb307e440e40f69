//! The commands' end of the control socket.

use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::text::show_path;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;

use crate::daemon::address;
use crate::daemon::mountpoint::is_dead;
use crate::daemon::protocol::{self, ControlRequest, Response};
use crate::daemon::table::Mounted;

/// A connection to a daemon, for one request.
pub struct Connection {
    stream: BufReader<UnixStream>,
    point: PathBuf,
}

impl Connection {
    /// Connects to a mount's daemon, by its abstract name or else through its store.
    pub(super) fn to(mount: &Mounted) -> Result<Self> {
        let stream = address::connect_by_name(mount).map_or_else(|| Self::through_store(mount), Ok)?;
        Ok(Self::over(stream, mount.point.clone()))
    }

    /// Wraps a stream that is connected already. Error messages call its other end the daemon of `point`.
    pub(super) fn over(stream: UnixStream, point: PathBuf) -> Self {
        Self { stream: BufReader::new(stream), point }
    }

    fn through_store(mount: &Mounted) -> Result<UnixStream> {
        let reason = match address::connect_by_store(mount) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                "only the user who mounted it, or root, can control it".into()
            }
            // If the mount is dead, whatever answers at an earlier release's socket is another mount's daemon.
            _ if is_dead(mount) => {
                "its daemon has died; mount it again, or clear it with `collectionfs unmount`".into()
            }
            Err(error) => format!("cannot reach its daemon through {}: {}", show_path(&mount.store), cause(&error)),
            Ok(stream) if address::is_owners(&stream, mount) => return Ok(stream),
            // Any user can give a mount any source, and so point here at someone else's daemon.
            Ok(_) => "its control socket belongs to another user than the mount".into(),
        };
        Err(Error::other(format!("{}: {reason}", show_path(&mount.point))))
    }

    /// Sends a request, and reads its answer.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &ControlRequest) -> Result<T> {
        // A daemon that refuses may hang up before it has read; its answer says why.
        let _ = protocol::send(self.stream.get_ref(), request);
        self.answer()
    }

    /// Reads the next answer, and logs the warnings that come before it.
    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        loop {
            match protocol::receive(&mut self.stream, u64::MAX).map_err(|error| self.lost(&error))? {
                Response::Warning(warning) => log::warn!("{warning}"),
                Response::Ok(answer) => return Ok(answer),
                Response::Err(error) if error.message().contains("cannot read the request: unknown variant") => {
                    let point = show_path(&self.point);
                    let why =
                        "its daemon is of an earlier release, which cannot do that; unmount it and mount it again";
                    return Err(error.reworded(format!("{point}: {why}")));
                }
                Response::Err(error) => return Err(error),
            }
        }
    }

    /// Whether the daemon is still at the other end.
    pub fn is_open(&self) -> bool {
        !protocol::has_hung_up(self.stream.get_ref())
    }

    /// Reads raw bytes that follow an answer.
    pub fn bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).map(|()| bytes).map_err(|error| self.lost(&error))
    }

    fn lost(&self, error: &io::Error) -> Error {
        Error::other(format!("{}: no answer from its daemon: {}", show_path(&self.point), cause(error)))
    }

    /// Stops writing, and waits until the daemon hangs up.
    pub fn finish(mut self) {
        let _ = self.stream.get_ref().shutdown(Shutdown::Write);
        let _ = io::copy(&mut self.stream, &mut io::sink());
    }

    /// Tells the daemon that an unmount is coming. Call the result after unmounting: it ends the daemon, and waits
    /// for that.
    pub(super) fn linger(mut self) -> Result<impl FnOnce()> {
        self.ask::<()>(&ControlRequest::Linger)?;
        let process = socket_peercred(self.stream.get_ref()).and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty()));
        Ok(move || {
            let _ = self.stream.get_ref().write_all(b"\n");
            let _ = self.stream.get_ref().set_read_timeout(Some(std::time::Duration::from_secs(30)));
            self.finish();
            // A program that mounted through the library lives on, so this wait is short.
            let patience = Timespec { tv_sec: 1, tv_nsec: 0 };
            let _ = process.and_then(|process| poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&patience)));
        })
    }
}
