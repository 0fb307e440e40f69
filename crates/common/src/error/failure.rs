//! The one error type, and the XPath error codes that classify it.

use std::fmt::{self, Display};
use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// `FODC0002`: no such collection, or a member that cannot be read or processed.
    Unavailable,
    /// `FODC0003`: the promised bytes cannot be delivered.
    Unstable,
    /// `FODC0004`: an invalid URI, option value, pattern or catalog.
    Invalid,
    /// Bad usage or configuration.
    Usage,
    /// Anything else, such as a full disk.
    Other,
}

impl ErrorKind {
    /// The XPath error code, for the kinds that have one.
    pub fn code(self) -> Option<&'static str> {
        match self {
            Self::Unavailable => Some("FODC0002"),
            Self::Unstable => Some("FODC0003"),
            Self::Invalid => Some("FODC0004"),
            Self::Usage | Self::Other => None,
        }
    }
}

/// Whether trying again can help, which decides what is done about an [`Error`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum ErrorClass {
    /// The input or the set-up is wrong, and stays so until someone changes it.
    #[default]
    #[serde(rename = "lasting")]
    Permanent,
    /// A transient error, which may pass by itself. The call is tried again, and the error is never stored as the
    /// result for a member, or taken to mean that an object is damaged.
    #[serde(rename = "passing")]
    Transient,
    /// Stored bytes are not those that were written.
    Damage,
}

/// A failure, with a message that names the place, the cause and, where one exists, the fix.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(default, rename = "nature")]
    class: ErrorClass,
    #[serde(default)]
    errno: Option<i32>,
    /// The cause. `AssertUnwindSafe` holds because it is only ever read, so a panic cannot leave it half changed.
    #[serde(skip)]
    source: Option<Arc<AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>>>,
}

impl Error {
    /// Makes an error, as a custom `Resolver` must when it fails.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), class: ErrorClass::Permanent, errno: None, source: None }
    }

    /// Keeps the error that caused this one, for [`source`](std::error::Error::source) to give.
    #[must_use]
    pub fn with_source(self, source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self { source: Some(Arc::new(AssertUnwindSafe(source.into()))), ..self }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The message without its code.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether the same call may succeed later with nothing changed, as after a time-out or a lack
    /// of descriptors, memory or disk.
    pub fn may_pass(&self) -> bool {
        self.class == ErrorClass::Transient
    }

    /// Whether bytes in the store were found to be wrong or missing.
    pub fn is_damage(&self) -> bool {
        self.class == ErrorClass::Damage
    }

    /// The number of the system's error behind this one, if there is one.
    pub fn raw_os_error(&self) -> Option<i32> {
        self.errno
    }
}

/// For collectionfs's own crates. These are hidden because they are no part of the library's API.
impl Error {
    #[doc(hidden)]
    pub fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    #[doc(hidden)]
    pub fn unstable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unstable, message)
    }

    #[doc(hidden)]
    pub fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    #[doc(hidden)]
    pub fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    #[doc(hidden)]
    pub fn other(message: impl Display) -> Self {
        Self::new(ErrorKind::Other, message)
    }

    #[doc(hidden)]
    pub fn damage(message: impl Display) -> Self {
        Self { class: ErrorClass::Damage, ..Self::unstable(message) }
    }

    /// A source or a member could not be read. If this machine has run out of descriptors, memory or disk, the member
    /// is not to blame, so the kind is `Other`, which `on-error` does not hide.
    #[doc(hidden)]
    pub fn unreadable(error: io::Error) -> Self {
        let kind = if is_shortage(&error) { ErrorKind::Other } else { ErrorKind::Unavailable };
        Self::new(kind, cause(&error)).caused_by(error)
    }

    /// Marks the error as transient: the same call may succeed later.
    #[doc(hidden)]
    pub fn transient(self) -> Self {
        Self { class: ErrorClass::Transient, ..self }
    }

    /// Keeps `error` as the source, with its errno and whether it may pass.
    #[doc(hidden)]
    pub fn caused_by(self, error: io::Error) -> Self {
        let inner = carried(&error);
        let errno = inner.map_or(error.raw_os_error(), |inner| inner.errno);
        let class = if may_pass(&error) { ErrorClass::Transient } else { self.class };
        Self { class, errno, source: Some(Arc::new(AssertUnwindSafe(Box::new(error)))), ..self }
    }

    /// The same failure in other words.
    #[doc(hidden)]
    pub fn reworded(self, message: impl Display) -> Self {
        Self { message: message.to_string(), ..self }
    }

    /// Puts `place` before the message, unless the message starts with it already.
    #[doc(hidden)]
    pub fn at(self, place: impl Display) -> Self {
        let place = format!("{place}: ");
        if self.message.starts_with(&place) { self } else { Self { message: place + &self.message, ..self } }
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.message) == (other.kind, &other.message)
    }
}

impl Eq for Error {}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind.code() {
            Some(code) => write!(f, "{code}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_ref().map(|source| &*source.0 as _)
    }
}

/// Lets a custom `Resolver` use `?` on I/O. The result keeps the I/O error as its source, with
/// its errno and whether it may pass. Its kind is [`ErrorKind::Unavailable`], or [`ErrorKind::Other`] if this machine
/// ran out of descriptors, memory or disk. An I/O error that wraps an [`Error`] gives that error back.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(Self::unreadable)
    }
}

/// The [`Error`] that an I/O error wraps, if any. An implementation of `Read` can return one only in that way.
pub fn carried(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

/// Whether this machine has run out of descriptors, memory or disk.
pub fn is_shortage(error: &io::Error) -> bool {
    let inner = carried(error);
    matches!(
        inner.map_or(error.raw_os_error(), Error::raw_os_error),
        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS | libc::ENOSPC | libc::EDQUOT)
    ) || error.kind() == io::ErrorKind::OutOfMemory
}

/// Whether the same call may succeed later. `WouldBlock` comes from a file that a server has leased, or from a lack of
/// threads.
pub fn may_pass(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    let by_kind = matches!(
        error.kind(),
        WouldBlock
            | Interrupted
            | TimedOut
            | ResourceBusy
            | StaleNetworkFileHandle
            | ConnectionRefused
            | ConnectionReset
            | ConnectionAborted
            | NotConnected
            | HostUnreachable
            | NetworkUnreachable
            | NetworkDown
    );
    let inner = carried(error);
    by_kind || is_shortage(error) || inner.is_some_and(Error::may_pass)
}

/// An I/O error's text without the "(os error 2)" that means nothing to users.
pub fn cause(error: &io::Error) -> String {
    if let Some(ours) = carried(error) {
        return ours.message.clone();
    }
    let mut text = error.to_string();
    if let Some(at) = text.rfind(" (os error ") {
        text.truncate(at);
    }
    text
}

/// Turns an I/O failure into an [`ErrorKind::Other`] that says what was being done to what.
pub trait IoContext<T> {
    fn cannot(self, action: &str, path: &std::path::Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn cannot(self, action: &str, path: &std::path::Path) -> Result<T> {
        self.map_err(|error| {
            let (path, error) = (crate::text::show_path(path), error.into());
            Error::other(format_args!("cannot {action} {path}: {}", cause(&error))).caused_by(error)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    fn unreadable(errno: i32) -> Error {
        Error::unreadable(io::Error::from_raw_os_error(errno)).at("a.xml")
    }

    #[test]
    fn an_error_keeps_its_source_and_errno() {
        let error = unreadable(libc::EACCES);
        assert_eq!((error.message(), error.raw_os_error()), ("a.xml: Permission denied", Some(libc::EACCES)));
        assert_eq!(error.source().unwrap().downcast_ref::<io::Error>().unwrap().raw_os_error(), Some(libc::EACCES));
        assert!(!error.may_pass() && !error.is_damage());
    }

    #[test]
    fn a_shortage_may_pass_and_is_no_fault_of_the_member() {
        for errno in [libc::EMFILE, libc::ENFILE, libc::ENOMEM, libc::ENOSPC, libc::EDQUOT] {
            // Readers carry our errors inside theirs.
            for error in [unreadable(errno), Error::unreadable(io::Error::other(unreadable(errno)))] {
                assert_eq!((error.may_pass(), error.kind(), error.errno), (true, ErrorKind::Other, Some(errno)));
            }
        }
        let leased = unreadable(libc::EWOULDBLOCK);
        assert_eq!((leased.may_pass(), leased.kind()), (true, ErrorKind::Unavailable));
    }

    #[test]
    fn an_io_error_converts_with_all_that_it_knows() {
        for (errno, kind, may_pass) in [
            (libc::ENOENT, ErrorKind::Unavailable, false),
            (libc::ETIMEDOUT, ErrorKind::Unavailable, true),
            (libc::EMFILE, ErrorKind::Other, true),
        ] {
            let error = Error::from(io::Error::from_raw_os_error(errno));
            assert_eq!((error.kind(), error.raw_os_error(), error.may_pass()), (kind, Some(errno), may_pass));
            assert!(error.source().unwrap().is::<io::Error>());
        }
        let ours = Error::from(io::Error::other(Error::damage("x")));
        assert!(ours == Error::damage("x") && ours.is_damage());
    }

    #[test]
    fn its_class_crosses_the_control_socket_as_older_daemons_spell_it() {
        for (error, word) in [(Error::other("x"), "lasting"), (Error::other("x").transient(), "passing")] {
            assert_eq!(serde_json::to_value(error).unwrap()["nature"], word);
        }
        let sent = serde_json::to_string(&Error::damage("x")).unwrap();
        assert!(serde_json::from_str::<Error>(&sent).unwrap().is_damage());
    }
}
