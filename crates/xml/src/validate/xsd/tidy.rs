//! Rewrites what Xerces lets pass in a schema, but `xsd-schema` refuses or misreads.

use std::rc::Rc;

use xsd_schema::XmlTypeCode;

use crate::tree::{Element, Node, Tag, elements};
use crate::xml_names::XSD_NAMESPACE;

/// An element of a schema, rewritten so that `xsd-schema` reads it as Xerces does.
pub fn tidied(element: &Rc<Element>) -> Rc<Element> {
    if element.tag.name.is(XSD_NAMESPACE, "annotation") {
        return element.clone();
    }
    let mut tag = element.tag.clone();
    for attribute in &mut tag.attributes {
        if !["value", "default", "fixed"].contains(&attribute.name.local.as_str()) {
            attribute.value = attribute.value.trim_ascii().to_owned();
        }
    }
    // No namespace is meant to be written as no attribute, but JATS writes it as an empty one.
    let namespace = if tag.name.local == "import" { "namespace" } else { "targetNamespace" };
    tag.attributes.retain(|attribute| !(attribute.name.is("", namespace) && attribute.value.is_empty()));
    let children = element.children.iter().filter_map(|child| match child {
        Node::Element(child) if is_built_in_type(&tag, &child.tag) || is_empty_content(&tag, child) => None,
        Node::Element(child) => Some(Node::Element(tidied(child))),
        other => Some(other.clone()),
    });
    let children = children.collect();
    Element::new(tag, children)
}

/// Schemas such as XSLT's and WSDL's import the schema for schemas, which defines the built-in types again.
fn is_built_in_type(parent: &Tag, definition: &Tag) -> bool {
    let is_built_in = |name| name == "anyType" || XmlTypeCode::from_local_name(name).is_some();
    parent.attribute("", "targetNamespace") == Some(XSD_NAMESPACE)
        && definition.name.local.ends_with("Type")
        && definition.attribute("", "name").is_some_and(is_built_in)
}

/// A type whose only group is empty has empty content, just as if it had no group.
fn is_empty_content(parent: &Tag, group: &Element) -> bool {
    let name = group.tag.name.local.as_str();
    ["complexType", "extension", "restriction"].contains(&parent.name.local.as_str())
        && (["sequence", "all"].contains(&name)
            || (name == "choice" && group.tag.attribute("", "minOccurs") == Some("0")))
        && elements(&group.children).all(|child| child.tag.name.local == "annotation")
}
