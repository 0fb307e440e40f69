//! Makes a tree from a parser's events.

use std::collections::HashSet;
use std::mem::take;
use std::rc::Rc;

use collectionfs_common::error::Position;
use url::Url;

use super::sink::Sink;
use crate::tree::{Element, Node, QName, Tag, XmlTree};

struct OpenElement {
    tag: Tag,
    /// The nodes before it.
    siblings: Vec<Node>,
    entity: Option<Rc<Url>>,
}

#[derive(Default)]
pub struct Builder {
    open: Vec<OpenElement>,
    /// The children so far of the innermost open element.
    nodes: Vec<Node>,
    text: String,
    names: HashSet<Rc<QName>>,
}

impl Sink for Builder {
    fn intern(&mut self, name: QName) -> Rc<QName> {
        if let Some(known) = self.names.get(&name) {
            return known.clone();
        }
        let name = Rc::new(name);
        self.names.insert(name.clone());
        name
    }

    fn start(&mut self, mut tag: Tag) {
        self.end_text();
        let outer = self.open.last().and_then(|parent| parent.entity.clone());
        tag.entity.take_if(|entity| Some(&*entity) == outer.as_ref());
        let entity = tag.entity.clone().or(outer);
        self.open.push(OpenElement { tag, siblings: take(&mut self.nodes), entity });
    }

    fn end(&mut self, position: Option<Position>) {
        self.end_text();
        if let Some(OpenElement { tag, siblings, .. }) = self.open.pop() {
            let mut children = std::mem::replace(&mut self.nodes, siblings);
            children.shrink_to_fit();
            self.nodes.push(Node::Element(Element::new(Tag { end: position, ..tag }, children)));
        }
    }

    fn text(&mut self, text: &str) {
        self.text.push_str(text);
    }

    fn push(&mut self, node: Node) {
        self.end_text();
        self.nodes.push(node);
    }
}

impl Builder {
    pub fn finish(self) -> XmlTree {
        XmlTree { children: self.nodes, ..XmlTree::default() }
    }

    fn end_text(&mut self) {
        if !self.text.is_empty() {
            self.nodes.push(Node::Text(self.text.as_str().into()));
            self.text.clear();
        }
    }
}
