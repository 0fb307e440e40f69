//! The one error type, and the XPath error codes that classify it.

use std::fmt::{self, Display};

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

/// A failure, with a message that names the place, the cause and, where one exists, the fix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// Makes an error, as a custom [`Resolver`](crate::Resolver) must when it fails.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The message without its code.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn unstable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unstable, message)
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn other(message: impl Display) -> Self {
        Self::new(ErrorKind::Other, message)
    }

    /// Puts the place where it happened before the message, unless it is there already.
    pub(crate) fn at(self, place: impl Display) -> Self {
        let place = format!("{place}: ");
        if self.message.starts_with(&place) { self } else { Self::new(self.kind, place + &self.message) }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind.code() {
            Some(code) => write!(f, "{code}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {}

/// An I/O error's text without the "(os error 2)" that means nothing to users.
pub(crate) fn cause(error: &std::io::Error) -> String {
    let mut text = error.to_string();
    if let Some(at) = text.rfind(" (os error ") {
        text.truncate(at);
    }
    text
}

/// Turns an I/O failure into an [`ErrorKind::Other`] that says what was being done to what.
pub(crate) trait IoContext<T> {
    fn cannot(self, action: &str, path: &std::path::Path) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> IoContext<T> for Result<T, E> {
    fn cannot(self, action: &str, path: &std::path::Path) -> Result<T> {
        self.map_err(|error| {
            let (path, cause) = (crate::text::show_path(path), cause(&error.into()));
            Error::other(format_args!("cannot {action} {path}: {cause}"))
        })
    }
}
