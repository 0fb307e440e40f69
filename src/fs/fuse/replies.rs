//! The replies to those FUSE requests that may have to wait.

use std::sync::Arc;

use fuser::{
    Errno, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, Request,
};
use rustix::process::Pid;

use crate::fs::deferred::{Abandoned, Deferred, Ticket};
use crate::fs::kernel::Refusal;

/// What fuser's reply types have in common.
pub trait Reply: Send + Sized + 'static {
    /// Whether this answers a lookup, behind which other threads can wait in the kernel.
    const IS_LOOKUP: bool = false;

    fn fail(self, errno: Errno);

    fn abandon(self, why: Abandoned) {
        self.fail(match why {
            Abandoned::Interrupted => Errno::EINTR,
            Abandoned::Deadlock => Errno::EDEADLK,
        });
    }
}

impl Reply for ReplyEntry {
    const IS_LOOKUP: bool = true;

    fn fail(self, errno: Errno) {
        self.error(errno);
    }
}

macro_rules! plain_replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

plain_replies!(ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyOpen);

/// A reply that is still to be given. Claim it only once the answer is known, since from then on
/// its caller cannot be interrupted.
pub enum Pending<R> {
    AtOnce(R),
    Deferred(Ticket<R>),
}

impl<R: Reply> Pending<R> {
    pub fn defer(deferred: &Arc<Deferred>, request: &Request, reply: R) -> Self {
        let number = request.request_id().0;
        log::debug!("request {number}: deferred for thread {}", request.pid());
        Self::Deferred(deferred.hold((number, calling_thread(request)), R::IS_LOOKUP, reply, R::abandon))
    }

    /// Adds to the answer. `None` if the request was abandoned.
    pub fn fill<T>(&mut self, fill: impl FnOnce(&mut R) -> T) -> Option<T> {
        match self {
            Self::AtOnce(reply) => Some(fill(reply)),
            Self::Deferred(ticket) => ticket.fill(fill),
        }
    }

    /// Takes the reply in order to send it. `None` if the request was abandoned, and so has had an error for its
    /// answer.
    pub fn claim(self) -> Option<R> {
        match self {
            Self::AtOnce(reply) => Some(reply),
            Self::Deferred(ticket) => ticket.claim(),
        }
    }

    /// Sends a value by calling `send`, or a refusal as its errno. Does nothing if the request was abandoned.
    pub fn send<T>(self, result: Result<T, Refusal>, send: impl FnOnce(R, T)) {
        match (result, self.claim()) {
            (Ok(value), Some(reply)) => send(reply, value),
            (Err(refusal), Some(reply)) => reply.fail(refusal.into()),
            (_, None) => {}
        }
    }
}

/// The thread that made a request. `None` if it is outside this process's PID namespace.
pub fn calling_thread(request: &Request) -> Option<Pid> {
    Pid::from_raw(request.pid().try_into().ok()?)
}
