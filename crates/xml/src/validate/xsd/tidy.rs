//! Rewrites what published schemas have and Xerces lets pass, but `xsd-schema` refuses. The number of elements stays
//! the same, since it is by their order that errors are traced to lines.

use std::rc::Rc;

use xsd_schema::XmlTypeCode;

use crate::xml::tree::{Element, Node, QName, Tag};
use crate::xml_names::XSD_NAMESPACE;

/// `root` is an `xs:schema`.
pub fn tidied(root: &Element) -> Rc<Element> {
    // Schemas such as XSLT's and WSDL's import the schema for schemas, which defines the built-in types again.
    let is_for_schemas = root.tag.attribute("", "targetNamespace") == Some(XSD_NAMESPACE);
    rebuilt(root, |child| if is_for_schemas && is_built_in_type(&child.tag) { blanked(child) } else { part(child) })
}

fn part(element: &Element) -> Rc<Element> {
    if element.tag.name.is(XSD_NAMESPACE, "annotation") {
        rebuilt(element, |child| Element::new(child.tag.clone(), child.children.clone()))
    } else {
        rebuilt(element, part)
    }
}

fn rebuilt(element: &Element, each_child: impl Fn(&Element) -> Rc<Element>) -> Rc<Element> {
    let mut tag = element.tag.clone();
    // No namespace is meant to be written as no attribute, but JATS writes it as an empty one.
    let namespace = if tag.name.local == "import" { "namespace" } else { "targetNamespace" };
    tag.attributes.retain(|attribute| !(attribute.name.is("", namespace) && attribute.value.is_empty()));
    let children = element.children.iter().map(|child| match child {
        Node::Element(child) => Node::Element(each_child(child)),
        other => other.clone(),
    });
    Element::new(tag, children.collect())
}

fn is_built_in_type(definition: &Tag) -> bool {
    let is_built_in = |name| name == "anyType" || XmlTypeCode::from_local_name(name).is_some();
    definition.name.local.ends_with("Type") && definition.attribute("", "name").is_some_and(is_built_in)
}

/// An annotation with as many elements as `element` has.
fn blanked(element: &Element) -> Rc<Element> {
    let named = |local: &str| Tag {
        name: Rc::new(QName { local: local.into(), ..(*element.tag.name).clone() }),
        declarations: element.tag.declarations.clone(),
        ..Tag::default()
    };
    let mut children = Vec::new();
    element.each_tag(&mut |_| children.push(Node::Element(Element::new(named("documentation"), Vec::new()))));
    children.pop();
    Element::new(named("annotation"), children)
}
