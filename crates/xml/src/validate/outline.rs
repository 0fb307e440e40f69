//! The little of a document that names its schemas, for one that is too large to hold as a tree.

use collectionfs_common::error::{Diagnostic, Position};

use crate::libxml::StartTag;
use crate::loader::Loader;
use crate::tree::{Element, Node, Tag, XmlTree};
use crate::xml::dtd_facts::DtdFacts;
use crate::xml::read;
use crate::xml::sink::Sink;
use crate::xml::source::XmlSource;

/// The prolog, and then, without their content, the root and the elements that may have an `xsi:` hint.
pub fn outline(source: &XmlSource, loader: &mut Loader) -> Result<XmlTree, Diagnostic> {
    let mut outline = Outline { nodes: Vec::new(), is_in_prolog: true };
    read::stream(source, loader, &mut outline)?;
    Ok(XmlTree { children: outline.nodes, ..XmlTree::default() })
}

struct Outline {
    nodes: Vec<Node>,
    is_in_prolog: bool,
}

impl Sink for Outline {
    fn start_in_place(&mut self, tag: &StartTag, _: &DtdFacts) -> bool {
        !self.is_in_prolog
            && !tag
                .attributes()
                .any(|attribute| matches!(attribute.name.local, b"schemaLocation" | b"noNamespaceSchemaLocation"))
    }

    fn start(&mut self, tag: Tag) {
        self.is_in_prolog = false;
        self.nodes.push(Node::Element(Element::new(tag, Vec::new())));
    }

    fn end(&mut self, _: Option<Position>) {}

    fn text(&mut self, _: &str) {}

    fn push(&mut self, node: Node) {
        self.nodes.extend(Some(node).filter(|_| self.is_in_prolog));
    }
}
