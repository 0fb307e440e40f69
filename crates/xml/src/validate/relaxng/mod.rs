//! RELAX NG, by the `teixml` crate, with the datatypes of the `xsd-schema` crate.

mod blame;
mod datatypes;
mod engine;
mod explain;
mod grammar;
mod ids;
mod sources;
mod vocabulary;

pub use grammar::Grammar;
