//! What goes wrong: the error of an operation, and the problems and warnings of single members.

mod failure;
mod problem;

pub use failure::{Error, ErrorKind, IoContext, Result, carried, cause, from_reader, is_shortage, may_pass};
pub use problem::{Problem, Tally, Warning, tally};
