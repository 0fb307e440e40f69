//! Parses HTML as browsers do, into a tree that can be written as XML.

mod dom;
mod parse;
mod xhtml;

pub use parse::parse;
