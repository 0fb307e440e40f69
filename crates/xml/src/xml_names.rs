//! The names of XML 1.0 (fifth edition) with namespaces.

pub use collectionfs_common::text::xml_chars::{
    XML_NAMESPACE, is_name_char, is_name_start, is_ncname, is_space, is_xml_char,
};

pub const XINCLUDE_NAMESPACE: &str = "http://www.w3.org/2001/XInclude";
pub const XSD_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema";
pub const XSLT_NAMESPACE: &str = "http://www.w3.org/1999/XSL/Transform";
pub const XSI_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";
pub const RELAX_NG_NAMESPACE: &str = collectionfs_relaxng::NAMESPACE;
/// The namespace of ISO Schematron, and that of Schematron 1.5.
pub const SCHEMATRON_NAMESPACES: [&str; 2] =
    ["http://purl.oclc.org/dsdl/schematron", "http://www.ascc.net/xml/schematron"];

/// A name with its namespace spelled out, for a message.
pub fn show_expanded(namespace: &str, local: &str) -> String {
    match namespace {
        "" => format!("`{local}` in no namespace"),
        _ => format!("`{local}` in the namespace `{namespace}`"),
    }
}

/// The namespace declarations in force, outermost first. The default namespace has the empty prefix.
#[derive(Default)]
pub struct Namespaces {
    bindings: Vec<(String, String)>,
    /// For each open element, where its own bindings start.
    starts: Vec<usize>,
}

impl Namespaces {
    pub fn enter(&mut self) {
        self.starts.push(self.bindings.len());
    }

    pub fn leave(&mut self) {
        self.bindings.truncate(self.starts.pop().unwrap_or(0));
    }

    /// How many elements are open.
    pub fn depth(&self) -> u64 {
        self.starts.len() as u64
    }

    pub fn bind(&mut self, prefix: impl Into<String>, namespace: impl Into<String>) {
        self.bindings.push((prefix.into(), namespace.into()));
    }

    /// The bindings of the innermost element.
    pub fn declared(&self) -> &[(String, String)] {
        &self.bindings[self.starts.last().copied().unwrap_or(0)..]
    }

    /// The namespace of a prefix, or `None` if the prefix is not declared. With no default namespace, the empty prefix
    /// gives the empty string.
    pub fn namespace(&self, prefix: &str) -> Option<&str> {
        // `==` would call `memcmp`, which on some processors is very slow for the dangling pointer of an empty string.
        match self.bindings.iter().rfind(|(bound, _)| bound.bytes().eq(prefix.bytes())) {
            Some((_, namespace)) => Some(namespace),
            None if prefix == "xml" => Some(XML_NAMESPACE),
            None => prefix.is_empty().then_some(""),
        }
    }
}
