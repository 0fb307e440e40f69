//! The options that parse members, through the real binary and real mounts.

// Clippy exempts tests, but not their helpers.
#![allow(clippy::unwrap_used)]

mod catalogs;
mod checking;
mod documents;
mod filters;
mod persistent;
mod relaxng;
mod renewal;
mod schema_options;
mod schematron;
#[path = "../support/mod.rs"]
mod support;
mod transient;
mod validation;
mod workers;
mod xsd;

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

/// A transformed member as it is served.
fn served(root: &str) -> String {
    format!("{DECLARATION}{root}\n")
}

fn include(attributes: &str) -> String {
    format!("<include xmlns='http://www.w3.org/2001/XInclude' {attributes}/>")
}

/// A schema whose one element, `n`, has this type.
fn schema(simple_type: &str) -> String {
    format!("<schema xmlns='http://www.w3.org/2001/XMLSchema'><element name='n' type='{simple_type}'/></schema>")
}

fn catalog(entries: &str) -> String {
    format!("<catalog xmlns='urn:oasis:names:tc:entity:xmlns:xml:catalog'>{entries}</catalog>")
}
