//! A schema in either syntax, then a NUL, then a document.

#![no_main]

#[path = "../../crates/relaxng/tests/support/mod.rs"]
mod support;

use std::rc::Rc;

use collectionfs_relaxng::Syntax;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (schema, document) = text.split_once('\0').unwrap_or((text, "<a/>"));
    let syntax = match support::parse(schema) {
        Ok(xml) => Syntax::Xml(support::element(xml.root_element())),
        Err(_) => Syntax::Compact(schema.to_owned()),
    };
    let grammar = support::Files([("x".to_owned(), syntax)].into()).schema("x").and_then(|schema| schema.compile(true));
    if let (Ok(grammar), Ok(document)) = (grammar, support::parse(document)) {
        support::validate(&Rc::new(grammar), document.root_element(), &[]);
    }
});
