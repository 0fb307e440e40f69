//! A RELAX NG validator that streams, reports every error, and says what it expected.
//!
//! [`Schema::load`] reads a schema in the XML or the compact syntax, and [`Schema::compile`] simplifies it into a
//! [`Grammar`]. A [`Validator`] then takes documents as a parser's events. The algorithm is that of James Clark's
//! "An algorithm for RELAX NG validation": each event turns a pattern into its derivative, the pattern for what may
//! still follow. The validator remembers derivatives, so most events cost one look-up in a table.
//!
//! The crate parses no XML and opens no file. Its caller does both.

mod chars;
pub mod compact;
pub mod datatypes;
mod document;
mod grammar;
mod names;
mod patterns;
mod schema;
mod validate;

pub use document::{
    Element, Loader, Location, NAMESPACE, NameRef, Node, Position, QName, SchemaError, Source, Syntax, Violation,
};
pub use grammar::Grammar;
pub use schema::{Annotation, Schema};
pub use validate::{Report, Validator};
