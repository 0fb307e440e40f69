//! Mounts XPath and Saxon collections as read-only, snapshotted directories.

mod cli;
mod collection;
mod config;
mod daemon;
mod error;
mod failpoint;
mod fs;
mod limits;
mod local;
mod logging;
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

/// For this crate's own binary. It is no part of the API.
#[doc(hidden)]
pub use cli::main as run_program;
pub use error::{Error, ErrorKind, Result};
pub use process::Kind;
pub use resolve::{Listing, Request, Resolver};
