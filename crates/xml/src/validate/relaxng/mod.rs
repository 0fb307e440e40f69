//! Joins the RELAX NG validator to the schema files, the parser and the trees of this crate.

mod events;
mod grammar;

pub use events::{validate_stream, validate_tree};
pub use grammar::Grammar;
