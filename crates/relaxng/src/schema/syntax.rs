//! An element of the XML syntax in its context, and what it may hold (section 3).

use super::files::File;
use super::terms::Checked;
use crate::chars::{XML_NAMESPACE, is_ncname, trim};
use crate::datatypes::{Context, check_library, is_mark};
use crate::document::{Element, Location, NAMESPACE, Violation};

pub struct Scope<'a> {
    pub element: &'a Element,
    pub file: &'a File,
    parent: Option<&'a Scope<'a>>,
    file_number: u32,
    /// The `ns` and `datatypeLibrary` that are in force.
    pub namespace: &'a str,
    pub library: &'a str,
    /// The `ns` that its children inherit.
    children_namespace: &'a str,
}

impl<'a> Scope<'a> {
    pub fn of_root(file: &'a File, file_number: u32, namespace: &'a str) -> Self {
        let element = &file.root;
        Self { element, file, parent: None, file_number, namespace, library: "", children_namespace: namespace }
            .entered()
    }

    fn entered(mut self) -> Self {
        self.namespace = self.element.attribute("ns").unwrap_or(self.children_namespace);
        self.library = self.element.attribute("datatypeLibrary").unwrap_or(self.library);
        if !self.file.is_compact {
            self.children_namespace = self.namespace;
        }
        self
    }

    /// The element's children in RELAX NG's namespace.
    pub fn children(&self) -> impl Iterator<Item = Scope<'_>> {
        let own = self.element.elements().filter(|child| child.name.namespace == NAMESPACE);
        own.map(|element| Scope { element, parent: Some(self), ..*self }.entered())
    }

    /// This element, and then each ancestor up to the root of its file.
    pub fn ancestors(&self) -> impl Iterator<Item = &Scope<'a>> {
        std::iter::successors(Some(self), |scope| scope.parent)
    }

    pub fn name(&self) -> &'a str {
        &self.element.name.local
    }

    pub fn location(&self) -> Location {
        Location { file: self.file_number, position: self.element.position }
    }

    pub fn violation(&self, message: impl Into<String>) -> Violation {
        self.location().violation(message)
    }

    pub fn misplaced(&self, wanted: &str) -> Violation {
        self.violation(format!("the element `{}` is not allowed here; expected {wanted}", self.name()))
    }

    /// Checks its attributes, and that it holds text only if its kind may.
    pub fn check(&self) -> Checked<()> {
        let name = self.name();
        let allowed: &[&str] = match name {
            "element" | "attribute" | "ref" | "parentRef" | "param" => &["name"],
            "define" => &["name", "combine"],
            "start" => &["combine"],
            "value" | "data" => &["type"],
            "externalRef" | "include" => &["href"],
            _ => &[],
        };
        for (attribute, value) in &self.element.attributes {
            match (&*attribute.namespace, &*attribute.local) {
                ("", "ns") => {}
                ("", "datatypeLibrary") => check_library(value).map_err(|why| self.violation(why))?,
                ("", local) if allowed.contains(&local) => {}
                ("" | NAMESPACE, local) => {
                    return Err(self.violation(format!("`{name}` may not have the attribute `{local}`")));
                }
                _ => {}
            }
        }
        if matches!(name, "value" | "param" | "name") {
            if self.element.elements().next().is_some() {
                return Err(self.violation(format!("`{name}` may hold only text")));
            }
        } else if self.element.texts().any(|text| !trim(text).is_empty()) {
            return Err(self.violation(format!("`{name}` may not hold text")));
        }
        Ok(())
    }

    pub fn check_childless(&self) -> Checked<()> {
        self.children().next().map_or(Ok(()), |child| Err(child.misplaced(&format!("the end of `{}`", self.name()))))
    }

    pub fn text(&self) -> String {
        self.element.texts().collect()
    }

    pub fn required(&self, attribute: &str) -> Checked<&'a str> {
        let missing = || self.violation(format!("`{}` lacks the attribute `{attribute}`", self.name()));
        self.element.attribute(attribute).ok_or_else(missing)
    }

    pub fn required_name(&self, attribute: &str) -> Checked<&'a str> {
        self.ncname(trim(self.required(attribute)?))
    }

    /// RELAX NG cites an edition of XML in which no name starts with a combining mark.
    pub fn ncname<'t>(&self, text: &'t str) -> Checked<&'t str> {
        let is_name = is_ncname(text) && !text.starts_with(is_mark);
        if is_name { Ok(text) } else { Err(self.violation(format!("`{text}` is not a name without a colon"))) }
    }
}

impl Context for Scope<'_> {
    fn namespace(&self, prefix: &str) -> Option<&str> {
        let mut declarations = self.ancestors().flat_map(|scope| &scope.element.declarations);
        match prefix {
            "" => Some(self.namespace),
            "xml" => Some(XML_NAMESPACE),
            _ => declarations.find(|(declared, _)| declared == prefix).map(|(_, namespace)| &**namespace),
        }
    }

    /// Any name is accepted in a schema, since only a document declares entities.
    fn is_unparsed_entity(&self, _: &str) -> bool {
        true
    }
}
