//! A RELAX NG validator that streams, reports every error, and says what it expected.
//!
//! [`Schema::load`] reads a schema in the XML or the compact syntax, and [`Schema::compile`] simplifies it into a
//! [`Grammar`]. A [`Validator`] then takes one document as a parser's events. The algorithm is that of James Clark's
//! "An algorithm for RELAX NG validation": each event turns a pattern into its derivative, the pattern for what may
//! still follow. The grammar remembers derivatives, so most events cost one look-up in a table.
//!
//! The crate parses no XML and opens no file. Its caller does both.

mod chars;
pub mod compact;
pub mod datatypes;
mod document;
mod names;
mod patterns;
mod schema;
mod validate;

pub use document::{
    Element, Loader, Location, NAMESPACE, Node, Position, QName, SchemaError, Source, Syntax, Violation,
};
pub use schema::{Annotation, Grammar, Schema};
pub use validate::{NameRef, Report, Validator};

/// How deeply a schema's elements, brackets, references and files may be nested. This bounds every recursion.
const MAX_NESTING: usize = 500;
