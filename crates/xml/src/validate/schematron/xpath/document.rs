//! A document as a table of its nodes in document order, which gives XPath the parents, order and identity that the
//! shared subtrees of an [`XmlTree`](crate::tree::XmlTree) lack.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use url::Url;

use crate::libxml::AttributeType;
use crate::tree::{self, Attribute, Element, QName};

/// The nodes that have each value of one `xsl:key`.
pub type KeyIndex = HashMap<String, Vec<usize>>;

pub enum Content {
    Root,
    Element(Rc<Element>),
    /// An element, and the attribute's index in its tag.
    Attribute(Rc<Element>, usize),
    Text(Rc<str>),
    Comment(Rc<str>),
    Instruction(Rc<str>),
}

/// One node. An element's attributes follow it, and its children follow those.
pub struct Entry {
    pub content: Content,
    /// The root is its own parent.
    pub parent: usize,
    /// The index of the previous sibling, or 0 if there is none.
    pub previous: usize,
    /// The index after its last descendant.
    pub end: usize,
    /// The name with its prefix, made when it is first asked for.
    pub prefixed_name: OnceCell<Box<str>>,
}

impl Entry {
    pub fn name(&self) -> Option<&QName> {
        match &self.content {
            Content::Element(element) => Some(&element.tag.name),
            _ => self.attribute().map(|attribute| &*attribute.name),
        }
    }

    pub fn element(&self) -> Option<&Element> {
        if let Content::Element(element) = &self.content { Some(element) } else { None }
    }

    pub fn attribute(&self) -> Option<&Attribute> {
        if let Content::Attribute(owner, index) = &self.content { owner.tag.attributes.get(*index) } else { None }
    }
}

pub struct Document {
    pub url: Url,
    /// Orders the nodes of different documents.
    pub serial: u64,
    pub entries: Vec<Entry>,
    /// By the name of the key. `None` while that index is being built.
    pub keys: RefCell<HashMap<String, Option<Rc<KeyIndex>>>>,
    ids: OnceCell<HashMap<String, usize>>,
    references: OnceCell<KeyIndex>,
    elements_by_local_name: OnceCell<HashMap<String, Vec<usize>>>,
}

impl Document {
    pub fn new(url: Url, children: &[tree::Node]) -> Rc<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let (keys, ids, references, elements_by_local_name) = Default::default();
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let mut document = Self { url, serial, entries: Vec::new(), keys, ids, references, elements_by_local_name };
        document.push(Content::Root, 0, 0);
        document.push_children(children, 0);
        Rc::new(document)
    }

    /// The first element with this id.
    pub fn element_with_id(&self, id: &str) -> Option<usize> {
        let ids = self.ids.get_or_init(|| {
            let attributes = self.entries.iter().rev().filter_map(|entry| Some((entry.attribute()?, entry.parent)));
            let ids = attributes.filter(|(attribute, _)| attribute.declared == AttributeType::Id);
            ids.map(|(attribute, owner)| (attribute.value.trim().to_owned(), owner)).collect()
        });
        ids.get(id).copied()
    }

    /// The attributes that refer to this id, going by the DTD.
    pub fn references_to(&self, id: &str) -> &[usize] {
        let references = self.references.get_or_init(|| {
            let mut references = KeyIndex::new();
            for (index, entry) in self.entries.iter().enumerate() {
                let list = entry.attribute().filter(|attribute| attribute.declared == AttributeType::IdRefs);
                for id in list.iter().flat_map(|list| list.value.split_ascii_whitespace()) {
                    references.entry(id.to_owned()).or_default().push(index);
                }
            }
            references
        });
        references.get(id).map_or(&[], Vec::as_slice)
    }

    /// The elements in `range` that have this local name.
    pub fn elements_named(&self, local: &str, range: Range<usize>) -> &[usize] {
        let by_name = self.elements_by_local_name.get_or_init(|| {
            let mut by_name: HashMap<&str, Vec<usize>> = HashMap::new();
            for (index, entry) in self.entries.iter().enumerate() {
                if let Some(element) = entry.element() {
                    by_name.entry(&element.tag.name.local).or_default().push(index);
                }
            }
            by_name.into_iter().map(|(name, indexes)| (name.to_owned(), indexes)).collect()
        });
        let all = by_name.get(local).map_or(&[][..], Vec::as_slice);
        &all[all.partition_point(|&index| index < range.start)..all.partition_point(|&index| index < range.end)]
    }

    fn push(&mut self, content: Content, parent: usize, previous: usize) -> usize {
        let index = self.entries.len();
        self.entries.push(Entry { content, parent, previous, end: index + 1, prefixed_name: OnceCell::new() });
        index
    }

    fn push_children(&mut self, children: &[tree::Node], parent: usize) {
        let mut previous = 0;
        for run in children.chunk_by(|left, right| text_of(left).is_some() && text_of(right).is_some()) {
            let content = match run {
                [tree::Node::Element(element)] => Content::Element(element.clone()),
                [tree::Node::Comment(text)] => Content::Comment(text.clone()),
                [tree::Node::Instruction(text)] => Content::Instruction(text.clone()),
                [tree::Node::Text(text)] => Content::Text(text.clone()),
                // XInclude leaves adjacent pieces of text, which are one node to XPath.
                pieces => Content::Text(pieces.iter().filter_map(text_of).collect::<String>().into()),
            };
            if matches!(&content, Content::Text(text) if text.is_empty()) {
                continue;
            }
            previous = self.push(content, parent, previous);
            if let [tree::Node::Element(element)] = run {
                for index in 0..element.tag.attributes.len() {
                    self.push(Content::Attribute(element.clone(), index), previous, 0);
                }
                self.push_children(&element.children, previous);
            }
        }
        self.entries[parent].end = self.entries.len();
    }
}

fn text_of(node: &tree::Node) -> Option<&str> {
    if let tree::Node::Text(text) = node { Some(text) } else { None }
}
