//! A document in memory. Subtrees are shared, so including one many times costs nothing until it is written.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use collectionfs_common::error::Position;
use url::Url;

use crate::libxml::AttributeType;
use crate::xml_names::{XINCLUDE_NAMESPACE, XML_NAMESPACE, show_expanded};

/// The name of an element or an attribute. The prefix and the namespace are empty if there is none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct QName {
    pub prefix: String,
    pub local: String,
    pub namespace: String,
}

impl QName {
    pub fn is(&self, namespace: &str, local: &str) -> bool {
        self.local == local && self.namespace == namespace
    }

    /// The name with its namespace, for a message in which a prefix would not say enough.
    pub fn expanded(&self) -> String {
        show_expanded(&self.namespace, &self.local)
    }
}

impl Display for QName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.prefix.is_empty() {
            write!(f, "{}:", self.prefix)?;
        }
        f.write_str(&self.local)
    }
}

#[derive(Clone)]
pub struct Attribute {
    pub name: Rc<QName>,
    pub value: String,
    pub declared: AttributeType,
}

/// All of an element but its children.
#[derive(Clone, Default)]
pub struct Tag {
    pub name: Rc<QName>,
    /// Each prefix that it declares, with its namespace.
    pub declarations: Vec<(String, String)>,
    pub attributes: Vec<Attribute>,
    /// The DTD declares that the element holds only elements.
    pub element_content: bool,
    /// The external entity that it is written in, unless its parent is too.
    pub entity: Option<Rc<Url>>,
    /// On an element that replaces an include: the document that it is from, and where the include stood.
    pub included_from: Option<Rc<(Url, Position)>>,
    /// On an element that XInclude has moved: the tag before it got attributes and declarations for that.
    pub as_written: Option<Rc<Tag>>,
    pub position: Option<Position>,
    /// If it is written in an external entity: that file, and its place there. `position` is then the reference's.
    pub written_in: Option<(Rc<Url>, Position)>,
    /// Where the element's end tag is, in the file that it is written in.
    pub end: Option<Position>,
}

impl Tag {
    pub fn attribute(&self, namespace: &str, local: &str) -> Option<&str> {
        self.attributes.iter().find(|found| found.name.is(namespace, local)).map(|found| found.value.as_str())
    }

    /// Sets or removes an attribute such as `xml:base`.
    pub fn set_xml_attribute(&mut self, local: &str, value: Option<String>) {
        self.attributes.retain(|found| !found.name.is(XML_NAMESPACE, local));
        let name = Rc::new(QName { prefix: "xml".into(), local: local.into(), namespace: XML_NAMESPACE.into() });
        self.attributes.extend(value.map(|value| Attribute { name, value, declared: AttributeType::Other }));
    }
}

pub struct Element {
    pub tag: Tag,
    pub children: Vec<Node>,
    /// It is or holds an XInclude element. Any other subtree passes through XInclude uncopied.
    pub has_xinclude: bool,
    /// About how many bytes it takes when written.
    size: u64,
    /// Levels of elements, itself included.
    depth: u64,
}

impl Element {
    pub fn new(tag: Tag, children: Vec<Node>) -> Rc<Self> {
        let name = |name: &QName| name.prefix.len() + name.local.len();
        let attributes = tag.attributes.iter().map(|found| name(&found.name) + found.value.len() + r#" ="""#.len());
        let declarations = tag.declarations.iter().map(|(prefix, namespace)| prefix.len() + namespace.len());
        let markup = 2 * name(&tag.name) + "<></>".len() + attributes.chain(declarations).sum::<usize>();
        let size = children.iter().map(Node::size).fold(markup as u64, u64::saturating_add);
        let depth = 1 + children.iter().map(Node::depth).max().unwrap_or(0);
        let has_xinclude =
            tag.name.namespace == XINCLUDE_NAMESPACE || elements(&children).any(|child| child.has_xinclude);
        Rc::new(Self { tag, children, has_xinclude, size, depth })
    }

    /// Whether it has an include, or only declares the namespace of one.
    pub fn mentions_xinclude(&self) -> bool {
        self.has_xinclude
            || self.tag.declarations.iter().any(|(_, namespace)| namespace == XINCLUDE_NAMESPACE)
            || elements(&self.children).any(|child| child.mentions_xinclude())
    }

    /// Calls `visit` with this tag and each below it, in document order.
    pub fn each_tag<'a>(&'a self, visit: &mut impl FnMut(&'a Tag)) {
        visit(&self.tag);
        elements(&self.children).for_each(|child| child.each_tag(visit));
    }
}

/// A child of an element or of the document. Text nodes may be adjacent.
#[derive(Clone)]
pub enum Node {
    Element(Rc<Element>),
    Text(Rc<str>),
    Comment(Rc<str>),
    /// The target and, after a space, any data.
    Instruction(Rc<str>),
}

impl Node {
    pub fn instruction(target: &str, data: &str) -> Self {
        Self::Instruction(if data.is_empty() { target.into() } else { format!("{target} {data}").into() })
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Element(element) => element.size,
            Self::Text(text) => text.len() as u64,
            Self::Comment(text) => (text.len() + "<!---->".len()) as u64,
            Self::Instruction(text) => (text.len() + "<??>".len()) as u64,
        }
    }

    pub fn depth(&self) -> u64 {
        if let Self::Element(element) = self { element.depth } else { 0 }
    }
}

pub fn elements(nodes: &[Node]) -> impl Iterator<Item = &Rc<Element>> {
    nodes.iter().filter_map(|node| if let Node::Element(element) = node { Some(element) } else { None })
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExternalId {
    pub public: Option<String>,
    pub system: Option<String>,
}

/// An entity such as an image, which attributes refer to by name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnparsedEntity {
    pub id: ExternalId,
    pub notation: String,
    pub notation_id: Option<ExternalId>,
}

#[derive(Clone, Default)]
pub struct XmlTree {
    pub children: Vec<Node>,
    pub unparsed_entities: BTreeMap<String, UnparsedEntity>,
    /// Bytes that entities and includes have added.
    pub added: u64,
}

impl XmlTree {
    pub fn root(&self) -> Option<&Rc<Element>> {
        elements(&self.children).next()
    }
}
