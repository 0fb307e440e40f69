//! What goes wrong. An [`Error`] fails an operation; a [`Diagnostic`] is about one member, and the other members
//! are still processed.

mod diagnostic;
mod failure;

pub use diagnostic::{Diagnostic, Position, Severity, Tally, merge_shared, tally};
pub use failure::{Error, ErrorKind, IoContext, Result, carried, cause, is_shortage, may_pass};
