//! Fails the requests of a connection whose daemon has died, for a process that may not abort the connection.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, poll};

use super::device::{fail, resend};

/// The kernel refuses a buffer that could not hold fuser's largest write and its headers.
const BUFFER_LEN: usize = 17 << 20;

/// Answers each request on `device` with an error, until `ended` is readable or the connection has gone.
pub fn refuse_requests(device: OwnedFd, ended: impl AsFd) -> io::Result<()> {
    rustix::io::ioctl_fionbio(&device, true)?;
    let (device, mut request) = (&File::from(device), vec![0; BUFFER_LEN]);
    let _ = resend(device);
    loop {
        let mut watched = [PollFd::new(&ended, PollFlags::IN), PollFd::new(device, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut watched, None))?;
        if !watched[0].revents().is_empty() {
            return Ok(());
        }
        match { device }.read(&mut request) {
            // A request starts with its length, its operation and its number.
            Ok(_) => _ = fail(device, u64::from_ne_bytes(request.as_chunks().0[1]), libc::ENOTCONN),
            // The request was withdrawn meanwhile.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotFound) => {}
            Err(error) => return Err(error),
        }
    }
}
