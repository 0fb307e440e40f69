//! What goes wrong. An [`Error`] fails an operation; a [`Diagnostic`] is about one member, and the rest go on.

mod diagnostic;
mod failure;

pub use diagnostic::{Diagnostic, Position, Severity, Tally, merge_shared, tally};
pub use failure::{Error, ErrorKind, IoContext, Result, carried, cause, from_reader, is_shortage, may_pass};
