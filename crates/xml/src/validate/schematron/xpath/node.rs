//! A node of a [`Document`], as the cursor that the XPath engine moves.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::iter::successors;
use std::rc::Rc;

use xsd_schema::ids::SimpleTypeKey;
use xsd_schema::xpath::{DomNavigator, DomNodeType, NamespaceAxisScope, NavigatorError, TypedValue, XmlNodeOrder};

use super::document::{Content, Document, Entry};
use crate::findings::Location;
use crate::xml_names::XML_NAMESPACE;

#[derive(Clone)]
pub struct Node {
    pub document: Rc<Document>,
    pub index: usize,
    /// For a namespace node, its number among those of the element at `index`, from 1. Otherwise 0.
    namespace: usize,
}

impl Node {
    pub fn root_of(document: Rc<Document>) -> Self {
        Self { document, index: 0, namespace: 0 }
    }

    /// Another node of the same document.
    pub fn at(&self, index: usize) -> Self {
        Self { document: self.document.clone(), index, namespace: 0 }
    }

    /// Tells nodes apart, and sorts them in document order.
    pub fn identity(&self) -> (u64, usize, usize) {
        (self.document.serial, self.index, self.namespace)
    }

    /// The index of this node, and then those of its ancestors up to the root.
    pub fn lineage(&self) -> impl Iterator<Item = usize> {
        successors(Some(self.index), |&index| (index != 0).then(|| self.document.entries[index].parent))
    }

    /// Where it is written. A node that is no element is placed at its parent, or else at the root element.
    pub fn location(&self) -> Location<'_> {
        let entries = &self.document.entries;
        let mut elements: Vec<_> = self.lineage().filter_map(|index| entries[index].element()).collect();
        if elements.is_empty() {
            elements.extend(entries.iter().find_map(Entry::element));
        }
        elements.into_iter().rfold(Location::default(), |location, element| location.enter(&element.tag))
    }

    fn entry(&self) -> &Entry {
        &self.document.entries[self.index]
    }

    fn move_if(&mut self, is_allowed: bool, index: usize) -> bool {
        if is_allowed {
            (self.index, self.namespace) = (index, 0);
        }
        is_allowed
    }

    fn is_child(&self) -> bool {
        self.namespace == 0 && !matches!(self.entry().content, Content::Root | Content::Attribute(..))
    }

    /// The prefixes that are in scope, each with its namespace and the index of the element that declares it.
    fn namespaces(&self) -> Vec<(&str, &str, usize)> {
        let mut found = vec![("xml", XML_NAMESPACE, 0)];
        for index in self.lineage() {
            let element = self.document.entries[index].element();
            for (prefix, namespace) in element.iter().flat_map(|element| &element.tag.declarations) {
                if found.iter().all(|(known, ..)| known != prefix) {
                    found.push((prefix, namespace, index));
                }
            }
        }
        found.retain(|(_, namespace, _)| !namespace.is_empty());
        found
    }

    /// For a namespace node, its prefix and its namespace.
    fn binding(&self) -> Option<(&str, &str)> {
        let number = self.namespace.checked_sub(1)?;
        self.namespaces().get(number).map(|&(prefix, namespace, _)| (prefix, namespace))
    }
}

impl DomNavigator for Node {
    fn is_same_position(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }

    fn compare_position(&self, other: &Self) -> XmlNodeOrder {
        match self.identity().cmp(&other.identity()) {
            Ordering::Less => XmlNodeOrder::Before,
            Ordering::Equal => XmlNodeOrder::Same,
            Ordering::Greater => XmlNodeOrder::After,
        }
    }

    fn move_to(&mut self, other: &Self) -> bool {
        self.clone_from(other);
        true
    }

    fn move_to_root(&mut self) {
        self.move_if(true, 0);
    }

    fn move_to_parent(&mut self) -> bool {
        self.move_if(self.index != 0, if self.namespace == 0 { self.entry().parent } else { self.index })
    }

    fn move_to_first_child(&mut self) -> bool {
        let first = self.index + 1 + self.entry().element().map_or(0, |element| element.tag.attributes.len());
        self.move_if(self.namespace == 0 && first < self.entry().end, first)
    }

    fn move_to_next_sibling(&mut self) -> bool {
        let &Entry { parent, end, .. } = self.entry();
        self.move_if(self.is_child() && end < self.document.entries[parent].end, end)
    }

    fn move_to_prev_sibling(&mut self) -> bool {
        let previous = self.entry().previous;
        self.move_if(self.is_child() && previous != 0, previous)
    }

    fn move_to_first_attribute(&mut self) -> bool {
        let has_one = self.entry().element().is_some_and(|element| !element.tag.attributes.is_empty());
        self.move_if(self.namespace == 0 && has_one, self.index + 1)
    }

    fn move_to_next_attribute(&mut self) -> bool {
        let Content::Attribute(owner, index) = &self.entry().content else { return false };
        self.move_if(index + 1 < owner.tag.attributes.len(), self.index + 1)
    }

    fn move_to_first_namespace(&mut self, scope: NamespaceAxisScope) -> bool {
        self.node_type() == DomNodeType::Element && self.move_to_next_namespace(scope)
    }

    fn move_to_next_namespace(&mut self, scope: NamespaceAxisScope) -> bool {
        let steps = self.namespaces().iter().skip(self.namespace).position(|&(prefix, _, owner)| match scope {
            NamespaceAxisScope::All => true,
            NamespaceAxisScope::Local => owner == self.index,
            NamespaceAxisScope::ExcludeXml => prefix != "xml",
        });
        steps.map(|steps| self.namespace += steps + 1).is_some()
    }

    fn move_to_following(&mut self, kind: DomNodeType, end: Option<&Self>) -> bool {
        let mut following = self.entry().end..end.map_or(self.document.entries.len(), |end| end.index);
        let found = following.find(|&index| {
            let node = self.at(index);
            node.is_child() && (kind == DomNodeType::All || kind == node.node_type())
        });
        found.is_some_and(|index| self.move_if(true, index))
    }

    fn node_type(&self) -> DomNodeType {
        match self.entry().content {
            _ if self.namespace != 0 => DomNodeType::Namespace,
            Content::Root => DomNodeType::Root,
            Content::Element(_) => DomNodeType::Element,
            Content::Attribute(..) => DomNodeType::Attribute,
            Content::Text(_) => DomNodeType::Text,
            Content::Comment(_) => DomNodeType::Comment,
            Content::Instruction(_) => DomNodeType::ProcessingInstruction,
        }
    }

    fn local_name(&self) -> &str {
        match (self.binding(), &self.entry().content) {
            (Some((prefix, _)), _) => prefix,
            (None, Content::Instruction(text)) => text.split_once(' ').map_or(text, |(target, _)| target),
            (None, _) => self.entry().name().map_or("", |name| &name.local),
        }
    }

    fn name(&self) -> &str {
        match self.prefix() {
            "" => self.local_name(),
            prefix => self.entry().prefixed_name.get_or_init(|| format!("{prefix}:{}", self.local_name()).into()),
        }
    }

    fn namespace_uri(&self) -> &str {
        self.entry().name().filter(|_| self.namespace == 0).map_or("", |name| &name.namespace)
    }

    fn prefix(&self) -> &str {
        self.entry().name().filter(|_| self.namespace == 0).map_or("", |name| &name.prefix)
    }

    fn value(&self) -> String {
        self.value_ref().into_owned()
    }

    fn value_ref(&self) -> Cow<'_, str> {
        if let Some((_, namespace)) = self.binding() {
            return namespace.into();
        }
        match &self.entry().content {
            Content::Attribute(owner, index) => owner.tag.attributes[*index].value.as_str().into(),
            Content::Text(text) | Content::Comment(text) => Cow::Borrowed(text),
            Content::Instruction(text) => text.split_once(' ').map_or("", |(_, data)| data).into(),
            Content::Root | Content::Element(_) => {
                let below = self.document.entries[self.index..self.entry().end].iter();
                let texts = below.filter_map(|entry| match &entry.content {
                    Content::Text(text) => Some(&**text),
                    _ => None,
                });
                texts.collect::<String>().into()
            }
        }
    }

    /// The engine applies any `xml:base` itself.
    fn base_uri(&self) -> &str {
        self.document.url.as_str()
    }

    fn schema_type(&self) -> Option<SimpleTypeKey> {
        None
    }

    fn typed_value(&self) -> TypedValue {
        TypedValue::Untyped
    }

    fn find_element_by_id(&self, id: &str) -> Result<Option<Self>, NavigatorError> {
        Ok(self.document.element_with_id(id).map(|index| self.at(index)))
    }

    fn find_nodes_by_idref(&self, id: &str) -> Result<Vec<Self>, NavigatorError> {
        Ok(self.document.references_to(id).iter().map(|&index| self.at(index)).collect())
    }
}
