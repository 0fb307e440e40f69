//! What the caller hands over and gets back: the files of a schema, names, places and errors.

use std::fmt::{self, Display};

pub use collectionfs_common::error::Position;

/// How deeply a schema's elements, brackets, references and files may be nested. This bounds every recursion.
pub const MAX_NESTING: usize = 500;

/// The namespace of the XML syntax.
pub const NAMESPACE: &str = "http://relaxng.org/ns/structure/1.0";

/// The name of an element or an attribute. The prefix and the namespace are empty if there is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QName {
    pub prefix: String,
    pub local: String,
    pub namespace: String,
}

/// The name of an element or an attribute in a document. The prefix and the namespace are empty if there is none.
#[derive(Clone, Copy, Debug)]
pub struct NameRef<'a> {
    pub prefix: &'a str,
    pub local: &'a str,
    pub namespace: &'a str,
}

impl NameRef<'_> {
    pub(crate) fn written(&self) -> [&str; 3] {
        [self.prefix, if self.prefix.is_empty() { "" } else { ":" }, self.local]
    }
}

impl Display for NameRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written().into_iter().try_for_each(|part| f.write_str(part))
    }
}

/// An element of a schema in the XML syntax, or of the translation of one in the compact syntax.
#[derive(Clone, Debug, Default)]
pub struct Element {
    pub name: QName,
    /// Each prefix that it declares, with its namespace. The default namespace has the empty prefix.
    pub declarations: Vec<(String, String)>,
    pub attributes: Vec<(QName, String)>,
    pub children: Vec<Node>,
    pub position: Position,
}

/// A child of an element. Text nodes may be adjacent.
#[derive(Clone, Debug)]
pub enum Node {
    Element(Element),
    Text(String),
}

impl Element {
    /// The value of an attribute in no namespace.
    pub fn attribute(&self, local: &str) -> Option<&str> {
        self.attribute_in("", local)
    }

    pub(crate) fn attribute_in(&self, namespace: &str, local: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|(name, _)| name.local == local && name.namespace == namespace);
        found.map(|(_, value)| value.as_str())
    }

    /// The children that are elements.
    pub fn elements(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().filter_map(|child| if let Node::Element(element) = child { Some(element) } else { None })
    }

    /// The children that are text.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.children.iter().filter_map(|child| if let Node::Text(text) = child { Some(text.as_str()) } else { None })
    }
}

/// One file of a schema.
#[derive(Debug)]
pub struct Source {
    /// Where it was found. Its references resolve against this, and errors name it.
    pub url: String,
    /// What it holds.
    pub syntax: Syntax,
}

/// The two ways to write a schema.
#[derive(Clone, Debug)]
pub enum Syntax {
    /// The root element. The caller parses XML, since it knows about entities, catalogs and encodings.
    Xml(Element),
    /// The decoded text.
    Compact(String),
}

/// Finds the files that `include` and `externalRef` name. An error is a message for the user.
pub trait Loader {
    /// Resolves an `href` or an `xml:base`.
    fn resolve(&self, base: &str, reference: &str) -> Result<String, String>;

    /// Reads a file. `is_compact` tells the syntax of the file that refers to it.
    fn load(&mut self, url: &str, is_compact: bool) -> Result<Source, String>;
}

/// Why a schema is incorrect, and where.
#[derive(Clone, Debug)]
pub struct SchemaError {
    pub url: String,
    pub position: Position,
    pub message: String,
}

impl Display for SchemaError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}: {}", self.url, self.position.0, self.position.1, self.message)
    }
}

impl std::error::Error for SchemaError {}

/// A place in one of several files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Location {
    /// Which file, by a number that is the caller's own when it validates a document.
    pub file: u32,
    /// Where in that file.
    pub position: Position,
}

/// Something that is wrong, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub location: Location,
    pub message: String,
    /// For a duplicate id: the file and line of the element that had it first.
    pub first: Option<(u32, u32)>,
}

impl Location {
    pub(crate) fn violation(self, message: impl Into<String>) -> Violation {
        Violation { location: self, message: message.into(), first: None }
    }
}
