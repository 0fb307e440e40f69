//! Reads the files of a schema as members are read: within reach, within the limits, and in any encoding.

use std::rc::Rc;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::text::{Charset, normalized};
use collectionfs_common::uri::show_url;
use url::Url;

use crate::decode::decode;
use crate::loader::{LoadFailureKind, Loader};
use crate::options::StripSpace;
use crate::tree::{Element, Node, XmlTree};
use crate::xml::source::XmlSource;
use crate::xml::{read, write};

pub enum Syntax {
    /// The root, without comments and processing instructions.
    Xml(Rc<Element>),
    Compact(String),
}

pub struct SchemaFile {
    /// Where it was found, which the XML catalog may have decided.
    pub url: Url,
    pub syntax: Syntax,
}

impl SchemaFile {
    pub fn error(&self, position: Option<Position>, message: String) -> Diagnostic {
        Diagnostic::error(message).at(position).inside(&show_url(&self.url), None)
    }
}

pub struct SchemaFiles<'a> {
    pub loader: Loader<'a>,
    /// In the order in which they were first read.
    pub read: Vec<Rc<SchemaFile>>,
    /// Why a hinted or imported file was left out.
    pub skipped: Option<String>,
}

impl<'a> SchemaFiles<'a> {
    pub fn new(loader: Loader<'a>) -> Self {
        Self { loader, read: Vec::new(), skipped: None }
    }

    /// The inner error says why there is no such local file, which some references are allowed.
    pub fn read(&mut self, url: &str, is_compact: bool) -> Result<Result<Rc<SchemaFile>, String>, Diagnostic> {
        let loaded = match self.loader.load(url, None) {
            Ok(loaded) => loaded,
            Err(failure) if matches!(failure.kind, LoadFailureKind::Absent | LoadFailureKind::NotLocal) => {
                return Ok(Err(failure.message));
            }
            Err(failure) => return Err(Diagnostic::error(failure.message)),
        };
        if let Some(known) = self.read.iter().find(|file| file.url == loaded.url) {
            return Ok(Ok(known.clone()));
        }
        let syntax = if is_compact || loaded.url.path().to_ascii_lowercase().ends_with(".rnc") {
            let charset = Charset::wide(&loaded.bytes).unwrap_or(Charset::UTF_8);
            decode(&loaded.bytes, charset, "save it as UTF-8")
                .map(|text| Syntax::Compact(normalized(text).into_owned()))
        } else {
            let source = XmlSource { bytes: &loaded.bytes, url: &loaded.url, charset: None, needs_dtd: false };
            read::parse(&source, &mut self.loader).and_then(|document| {
                document
                    .root()
                    .map(|root| Syntax::Xml(without_comments(root)))
                    .ok_or(Diagnostic::error("it has no root"))
            })
        };
        let syntax = syntax.map_err(|error| error.inside(&show_url(&loaded.url), None))?;
        let file = Rc::new(SchemaFile { url: loaded.url, syntax });
        self.read.push(file.clone());
        Ok(Ok(file))
    }
}

fn without_comments(element: &Element) -> Rc<Element> {
    let children = element.children.iter().filter_map(|child| match child {
        Node::Element(child) => Some(Node::Element(without_comments(child))),
        Node::Text(_) => Some(child.clone()),
        Node::Comment(_) | Node::Instruction(_) => None,
    });
    Element::new(element.tag.clone(), children.collect())
}

/// A schema's text for a validator, in which the nth start tag begins on line n and ends on the next.
/// So the line in a validator's message leads back to an element, and to its place in the real file.
pub fn one_tag_a_line(root: Rc<Element>) -> String {
    let text = write::document(&XmlTree { children: vec![Node::Element(root)], ..XmlTree::default() }, StripSpace::No);
    let body = text.split_once('\n').map_or("", |(_, body)| body).trim_end().replace('\n', "&#10;");
    let mut result = String::with_capacity(body.len());
    // The writer escapes each `<` and `>` that is not markup.
    for piece in body.split_inclusive('>') {
        let end = if piece.ends_with("/>") { "/>" } else { ">" };
        match piece.strip_suffix(end).filter(|_| !piece.contains("</")) {
            Some(start) => result.extend([start, "\n", end]),
            None => result.push_str(piece),
        }
    }
    result
}
