//! Mounts XPath and Saxon collections as read-only, snapshotted directories.

mod collection;
mod config;
mod error;
mod failpoint;
mod limits;
mod local;
mod problem;
mod process;
mod resolve;
mod snapshot;
mod store;
mod system;
#[cfg(test)]
mod testing;
mod text;
mod uri;

pub use error::{Error, ErrorKind, Result};
pub use process::Kind;
pub use resolve::{Listing, Request, Resolver};
