//! Mounts XPath and Saxon collections as read-only, snapshotted directories.

mod error;
mod limits;
mod local;
mod problem;
mod process;
mod resolve;
#[cfg(test)]
mod testing;
mod text;
mod uri;

pub use error::{Error, ErrorKind, Result};
pub use process::Kind;
pub use resolve::{Listing, Request, Resolver};
