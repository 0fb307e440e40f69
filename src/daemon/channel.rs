//! What a daemon and its watchdog or supervisor say to each other: each message is JSON, with at most one descriptor.
//!
//! A supervisor outlives upgrades of its daemon, so a message must never change its meaning. Unknown ones are ignored.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::retry_on_intr;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use serde::{Deserialize, Serialize};

/// The names of the descriptors that the supervisor itself uses: the FUSE connection, and the daemon's own program.
pub const DEVICE: &str = "device";
pub const PROGRAM: &str = "program";

#[derive(Serialize, Deserialize)]
pub enum Message {
    /// The daemon has mounted. This has the connection's number, and comes with its device.
    Mounted(u32),
    /// To the supervisor: keep the descriptor, in place of any other of this name. To a new daemon: this one was kept.
    Keep(String),
    /// Close the descriptor of this name.
    Release(String),
    /// The daemon answers requests, and logs to this file unless it is in the foreground.
    Serving {
        mountpoint: OsString,
        log: OsString,
    },
    /// The daemon is about to end, and the next is to be the program at this path.
    Restart(OsString),
    /// The mount has ended, so no other daemon is to follow.
    Ended,
    /// To a new daemon, after all the descriptors.
    Start(Succession),
    Unknown,
}

/// A daemon's place among those of its mount.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Succession {
    /// How many were started before it.
    pub started: u64,
    /// How many of those have served.
    pub served: u64,
    /// It is the program that a `restart` asked for.
    pub is_asked_for: bool,
}

/// One end. The other sees it closed when the last thread of its process has ended.
pub struct Channel(pub OwnedFd);

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(one), Self(other)))
    }

    /// A message that was sent arrives even if the sender is killed at once.
    pub fn send(&self, message: &Message, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let (mut space, bytes) =
            ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], serde_json::to_vec(message)?);
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            attached.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        retry_on_intr(|| sendmsg(self, &[IoSlice::new(&bytes)], &mut attached, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Waits for a message. `None` once the other end is closed.
    pub fn receive(&self) -> Option<(Message, Option<OwnedFd>)> {
        let (mut bytes, mut space) = (vec![0; 64 << 10], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let received =
            retry_on_intr(|| recvmsg(self, &mut [IoSliceMut::new(&mut bytes)], &mut attached, RecvFlags::CMSG_CLOEXEC));
        let len = received.ok().map(|received| received.bytes).filter(|len| *len > 0)?;
        let descriptor = attached.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Some((serde_json::from_slice(&bytes[..len]).unwrap_or(Message::Unknown), descriptor))
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
