//! From errors to messages and an exit code.

use collectionfs_common::error::{Error, ErrorKind};
use log::Level;

use crate::daemon::program::logging;

/// Prints errors, and gives the exit code of the first: 0 if there is none.
pub fn report<'a>(errors: impl IntoIterator<Item = &'a Error>) -> u8 {
    let codes = errors.into_iter().map(|error| {
        logging::write(Level::Error, &error.to_string());
        match error.kind() {
            ErrorKind::Usage => 2,
            ErrorKind::Unavailable => 12,
            ErrorKind::Unstable => 13,
            ErrorKind::Invalid => 14,
            _ => 1,
        }
    });
    codes.reduce(|first, _| first).unwrap_or(0)
}
