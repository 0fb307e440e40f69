//! Writes a document as self-contained UTF-8, from a tree or from a parser's events, stripping space on the way.

use std::collections::BTreeMap;
use std::rc::Rc;

use collectionfs_common::error::Position;

use super::sink::Sink;
use crate::libxml;
use crate::options::StripSpace;
use crate::tree::{ExternalId, Node, QName, Tag, UnparsedEntity, XmlTree};
use crate::xml_names::{Namespaces, XML_NAMESPACE, is_space};

type UnparsedEntities = BTreeMap<String, UnparsedEntity>;

pub fn document(document: &XmlTree, strip: StripSpace) -> String {
    Writer::of_tree(document, strip).finish(&document.unparsed_entities)
}

/// The document for libxml2 to read again, with `<!DOCTYPE head [declarations]>`.
pub fn with_doctype(document: &XmlTree, head: &str, declarations: &str) -> String {
    Writer::of_tree(document, StripSpace::No).with_prolog(&doctype(head, declarations, &document.unparsed_entities))
}

fn doctype(head: &str, declarations: &str, entities: &UnparsedEntities) -> String {
    let mut text = format!("<!DOCTYPE {head} [\n{declarations}");
    let notations = entities.values().filter_map(|entity| Some((&entity.notation, entity.notation_id.as_ref()?)));
    for (name, id) in notations.collect::<BTreeMap<_, _>>() {
        text += &format!("<!NOTATION {name} {}>\n", external_id(id));
    }
    for (name, entity) in entities {
        text += &format!("<!ENTITY {name} {} NDATA {}>\n", external_id(&entity.id), entity.notation);
    }
    text + "]>\n"
}

/// An element whose end tag is still to be written.
struct UnclosedElement {
    name: Rc<QName>,
    /// `xml:space="preserve"` is in force.
    preserves: bool,
    strips: bool,
    /// The offset in the output after its start tag.
    content_start: usize,
}

/// Writes XML in document order. It keeps only its output and the open elements in memory.
pub struct Writer {
    out: String,
    scope: Namespaces,
    strip: StripSpace,
    root: Option<Rc<QName>>,
    open: Vec<UnclosedElement>,
    /// Where the run of text that is being written starts, and whether it is all space so far.
    run: Option<(usize, bool)>,
}

impl Sink for Writer {
    fn start(&mut self, tag: Tag) {
        self.start_tag(&tag);
    }

    fn end(&mut self, _: Option<Position>) {
        self.end_run();
        let Some(UnclosedElement { name, content_start, .. }) = self.open.pop() else { return };
        if self.out.len() == content_start {
            self.out.insert(content_start - 1, '/');
        } else {
            self.out.push_str("</");
            self.name(&name);
            self.out.push('>');
        }
        self.scope.leave();
        self.end_line_at_top();
    }

    fn text(&mut self, text: &str) {
        let (_, is_blank) = self.run.get_or_insert((self.out.len(), true));
        *is_blank = *is_blank && text.chars().all(is_space);
        escape(&mut self.out, text, false);
    }

    fn push(&mut self, node: Node) {
        self.node(&node);
    }
}

impl Writer {
    pub fn new(strip: StripSpace) -> Self {
        Self { out: String::new(), scope: Namespaces::default(), strip, root: None, open: Vec::new(), run: None }
    }

    fn of_tree(document: &XmlTree, strip: StripSpace) -> Self {
        let mut writer = Self::new(strip);
        document.children.iter().for_each(|node| writer.node(node));
        writer
    }

    /// Unparsed entities cannot be expanded, so their declarations are all that is kept of a DTD.
    pub fn finish(self, entities: &UnparsedEntities) -> String {
        let root = self.root.as_ref().filter(|_| !entities.is_empty());
        let doctype = root.map(|root| doctype(&root.to_string(), "", entities)).unwrap_or_default();
        self.with_prolog(&doctype)
    }

    fn with_prolog(mut self, doctype: &str) -> String {
        self.out.insert_str(0, &format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{doctype}"));
        self.out
    }

    fn node(&mut self, node: &Node) {
        match node {
            Node::Element(element) => {
                self.start_tag(&element.tag);
                element.children.iter().for_each(|child| self.node(child));
                self.end(None);
            }
            Node::Text(text) => self.text(text),
            Node::Comment(text) => self.markup(["<!--", text, "-->"]),
            Node::Instruction(text) => self.markup(["<?", text, "?>"]),
        }
    }

    fn markup(&mut self, pieces: [&str; 3]) {
        self.end_run();
        self.out.extend(pieces);
        self.end_line_at_top();
    }

    fn start_tag(&mut self, tag: &Tag) {
        self.end_run();
        self.scope.enter();
        self.out.push('<');
        self.name(&tag.name);
        for (prefix, namespace) in &tag.declarations {
            self.declare(prefix, namespace);
        }
        self.declare(&tag.name.prefix, &tag.name.namespace);
        for attribute in tag.attributes.iter().filter(|attribute| !attribute.name.prefix.is_empty()) {
            self.declare(&attribute.name.prefix, &attribute.name.namespace);
        }
        for attribute in &tag.attributes {
            self.out.push(' ');
            self.name(&attribute.name);
            self.value(&attribute.value);
        }
        self.out.push('>');

        let preserves = match tag.attribute(XML_NAMESPACE, "space").map(str::trim) {
            Some("preserve") => true,
            Some("default") => false,
            _ => self.open.last().is_some_and(|parent| parent.preserves),
        };
        let is_strippable = self.strip == StripSpace::Yes || self.strip == StripSpace::Ignorable && tag.element_content;
        let (name, strips) = (tag.name.clone(), is_strippable && !preserves);
        self.root.get_or_insert_with(|| name.clone());
        self.open.push(UnclosedElement { name, preserves, strips, content_start: self.out.len() });
    }

    /// Takes the run of text back if it is to be stripped.
    fn end_run(&mut self) {
        if let Some((start, true)) = self.run.take()
            && self.open.last().is_some_and(|parent| parent.strips)
        {
            self.out.truncate(start);
        }
    }

    fn end_line_at_top(&mut self) {
        if self.open.is_empty() {
            self.out.push('\n');
        }
    }

    fn name(&mut self, name: &QName) {
        if !name.prefix.is_empty() {
            self.out.extend([&name.prefix, ":"]);
        }
        self.out.push_str(&name.local);
    }

    fn declare(&mut self, prefix: &str, namespace: &str) {
        if self.scope.namespace(prefix) != Some(namespace) {
            self.scope.bind(prefix, namespace);
            self.out.extend([" xmlns", if prefix.is_empty() { "" } else { ":" }, prefix]);
            self.value(namespace);
        }
    }

    fn value(&mut self, value: &str) {
        self.out.push_str("=\"");
        escape(&mut self.out, value, true);
        self.out.push('"');
    }
}

fn external_id(id: &ExternalId) -> String {
    libxml::external_id(id.public.as_deref(), id.system.as_deref())
}

/// Also escapes the white space that a parser would normalise.
pub fn escape(out: &mut String, text: &str, in_attribute: bool) {
    let mut written = 0;
    for (offset, byte) in text.bytes().enumerate() {
        let escaped = match byte {
            b'&' => "&amp;",
            b'<' => "&lt;",
            b'>' => "&gt;",
            b'\r' => "&#13;",
            b'"' if in_attribute => "&quot;",
            b'\n' if in_attribute => "&#10;",
            b'\t' if in_attribute => "&#9;",
            _ => continue,
        };
        out.extend([&text[written..offset], escaped]);
        written = offset + 1;
    }
    out.push_str(&text[written..]);
}
