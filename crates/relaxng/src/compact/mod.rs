//! Translates the compact syntax into the XML syntax, as appendix A of its specification does.
//!
//! In the translation no element hands its `ns` down to its children. One without `ns` has the namespace that the
//! file inherits.

mod annotations;
mod grammar;
mod lexer;
mod parser;
mod patterns;

use crate::document::{Element, SchemaError};

/// The root of the translation. `url` only names the file in an error.
pub fn translate(url: &str, text: &str) -> Result<Element, SchemaError> {
    let root = lexer::tokens(text).and_then(|tokens| parser::Parser::new(tokens).file());
    root.map_err(|(position, message)| SchemaError { url: url.to_owned(), position, message })
}
