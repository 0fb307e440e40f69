//! XML and HTML are parsed in worker processes, so that a crash or a runaway costs one member.
//!
//! A worker is this very program, started again with a marker that [`entry`] catches before `main`.
//! That works in any program that links the library.

mod child;
mod entry;
mod pool;
mod protocol;
mod roster;
mod serve;

pub use pool::Pool;
pub use protocol::{Job, SentPath, Verdict, WorkerSetup};
