//! Undoes what XInclude added to tags, since a schema describes a document as its author wrote it.

use std::rc::Rc;

use crate::findings::Findings;
use crate::tree::{Element, Node, XmlTree, elements};
use crate::xml_names::XINCLUDE_NAMESPACE;

/// The document without the attributes that XInclude added, or `None` if that is what it is already.
/// To a DTD, namespace declarations are attributes too, and so XInclude's own go as well.
pub fn as_authored(document: &XmlTree, for_dtd: bool) -> Option<XmlTree> {
    let is_ours = |(_, namespace): &(String, String)| for_dtd && namespace == XINCLUDE_NAMESPACE;
    let mut differs = false;
    for root in elements(&document.children) {
        root.each_tag(&mut |tag| differs |= tag.as_written.is_some() || tag.declarations.iter().any(is_ours));
    }
    differs.then(|| XmlTree { children: restored(&document.children, for_dtd), ..document.clone() })
}

/// The findings for a document as it was `authored`. If there are errors, but none with the attributes that XInclude
/// added, it is valid too: a schema may require an `xml:lang` that the included element only inherits.
pub fn check_either(
    authored: Option<&XmlTree>,
    expanded: &XmlTree,
    mut check: impl FnMut(&XmlTree) -> Findings,
) -> Findings {
    let findings = check(authored.unwrap_or(expanded));
    let second = (findings.has_errors() && authored.is_some()).then(|| check(expanded));
    second.filter(|second| !second.has_errors()).unwrap_or(findings)
}

fn restored(nodes: &[Node], for_dtd: bool) -> Vec<Node> {
    let restore = |element: &Rc<Element>| {
        let mut tag = element.tag.clone();
        let written = element.tag.as_written.as_deref().unwrap_or(&element.tag);
        tag.attributes.clone_from(&written.attributes);
        if for_dtd {
            tag.declarations.clone_from(&written.declarations);
            tag.declarations.retain(|(_, namespace)| namespace != XINCLUDE_NAMESPACE);
        }
        Node::Element(Element::new(tag, restored(&element.children, for_dtd)))
    };
    nodes.iter().map(|node| if let Node::Element(element) = node { restore(element) } else { node.clone() }).collect()
}
