//! Finds the Schematron that is written inside a RELAX NG grammar or an XSD.

use std::rc::Rc;

use url::Url;

use super::xpath::Origin;
use crate::tree::{Element, elements};
use crate::xml_names::{SCHEMATRON_NAMESPACES, XSD_NAMESPACE, XSLT_NAMESPACE};

/// The outermost Schematron elements of another language's schema, which together make one Schematron schema.
#[derive(Default)]
pub struct Embedded {
    pub(super) elements: Vec<(Rc<Url>, Rc<Element>)>,
    /// The prefixes that the host declares around them.
    pub(super) declarations: Vec<(String, String)>,
}

impl Embedded {
    /// Adds the Schematron that `element` is or holds, and tells whether there was any.
    pub fn collect(&mut self, file: &Rc<Url>, element: &Rc<Element>) -> bool {
        let name = &element.tag.name;
        if SCHEMATRON_NAMESPACES.contains(&name.namespace.as_str()) || name.is(XSLT_NAMESPACE, "key") {
            self.elements.push((file.clone(), element.clone()));
            return true;
        } else if name.is(XSD_NAMESPACE, "documentation") {
            return false;
        }
        let holds_any = elements(&element.children).fold(false, |found, child| self.collect(file, child) | found);
        if holds_any {
            self.declarations.extend_from_slice(&element.tag.declarations);
        }
        holds_any
    }

    /// Where the first rule is, or `None` if there are at most declarations.
    pub fn first_rule(&self) -> Option<String> {
        let is_declaration = |local: &str| ["ns", "let", "key", "title", "p"].contains(&local);
        let (file, element) = self.elements.iter().find(|(_, element)| !is_declaration(&element.tag.name.local))?;
        Some(Origin { file: file.clone(), position: element.tag.position }.to_string())
    }
}
