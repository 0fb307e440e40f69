//! Feeds a tree to the XSD validator, as far as its first error.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeSet;

use xsd_schema::SchemaSet;
use xsd_schema::namespace::context::NamespaceContextSnapshot;
use xsd_schema::validation::{
    SchemaValidator, ValidationError, ValidationRoot, ValidationRuntime, ValidationSink, ValidationWarning,
};

use crate::validate::messages::alternatives;
use crate::xml::reader::ElementError;
use crate::xml::tree::{Element, Node, QName, XmlTree, elements};
use crate::xml_names::{XSI_NAMESPACE, is_space};
use collectionfs_common::error::Diagnostic;

struct FirstError<'a>(&'a OnceCell<ValidationError>);

impl ValidationSink for FirstError<'_> {
    fn on_error(&mut self, error: ValidationError) {
        self.0.get_or_init(|| error);
    }

    fn on_warning(&mut self, _: ValidationWarning) {}
}

struct XsdWalk<'a> {
    set: &'a SchemaSet,
    runtime: ValidationRuntime<'a, FirstError<'a>>,
    error: &'a OnceCell<ValidationError>,
    found_declaration: bool,
    /// Whether to note what may come next, which is slow, and so is left to a second walk.
    is_explaining: bool,
    expected: Vec<String>,
    /// The element that its parent may not have. The error's own path ends at the parent.
    misplaced: Option<&'a Element>,
}

/// Whether anything in the document has a declaration. `skipped` says why a part of the schema is missing.
pub fn validate(
    document: &XmlTree,
    set: &SchemaSet,
    validator: &SchemaValidator,
    is_lax: bool,
    skipped: Option<&str>,
) -> Result<bool, ElementError> {
    let walk = |is_explaining| {
        let error = OnceCell::new();
        let runtime = validator.start_run(FirstError(&error));
        let mut walk = XsdWalk {
            set,
            runtime,
            error: &error,
            found_declaration: false,
            is_explaining,
            expected: Vec::new(),
            misplaced: None,
        };
        if is_lax {
            walk.runtime.set_validation_root(ValidationRoot::Lax);
        }
        walk.runtime.set_unparsed_entities(document.unparsed_entities.keys().cloned().collect());
        let no_namespaces = NamespaceContextSnapshot { default_ns: None, bindings: Vec::new() };
        elements(&document.children).for_each(|root| walk.element(root, &no_namespaces));
        let ended = if error.get().is_none() { walk.runtime.end_validation().err() } else { None };
        match error.get().or(ended.as_ref()) {
            Some(error) => Err(invalid(error, document, &walk, skipped)),
            None => Ok(walk.found_declaration),
        }
    };
    walk(false).or_else(|_| walk(true))
}

impl<'a> XsdWalk<'a> {
    /// Namespaces are named where they differ from that of `near`.
    fn note_expected(&mut self, near: &QName) {
        if !self.is_explaining || self.error.get().is_some() {
            return;
        }
        let names = &self.set.name_table;
        let shown = self.runtime.get_expected_elements().into_iter().map(|one| {
            let namespace = one.namespace.map(|namespace| names.resolve(namespace)).unwrap_or_default();
            let name = QName { prefix: String::new(), local: names.resolve(one.local_name), namespace };
            if name.namespace == near.namespace { format!("`{name}`") } else { name.expanded() }
        });
        self.expected = shown.collect::<BTreeSet<_>>().into_iter().collect();
    }

    fn element(&mut self, element: &'a Element, outer: &NamespaceContextSnapshot) {
        let Element { tag, children, .. } = element;
        let mut scope = Cow::Borrowed(outer);
        for (prefix, namespace) in &tag.declarations {
            let (scope, names) = (scope.to_mut(), &self.set.name_table);
            if prefix.is_empty() {
                scope.default_ns = (!namespace.is_empty()).then(|| names.add(namespace));
            } else {
                let prefix = names.add(prefix);
                scope.bindings.retain(|(bound, _)| *bound != prefix);
                scope.bindings.push((prefix, names.add(namespace)));
            }
        }
        let [given_type, nil] = ["type", "nil"].map(|local| tag.attribute(XSI_NAMESPACE, local));
        self.note_expected(&tag.name);
        let info = self.runtime.validate_element(&tag.name.local, &tag.name.namespace, given_type, nil, &scope);
        self.misplaced = self.error.get().map(|_| element);
        self.found_declaration |= info.element_decl.is_some() || given_type.is_some();
        for attribute in &tag.attributes {
            let name = &attribute.name;
            let info = self.runtime.validate_attribute(&name.local, &name.namespace, &attribute.value);
            self.found_declaration |= info.attribute_decl.is_some() && name.namespace != XSI_NAMESPACE;
        }
        self.runtime.validate_end_of_attributes_novalue();
        for child in children {
            match child {
                _ if self.error.get().is_some() => return,
                Node::Element(child) => self.element(child, &scope),
                Node::Text(text) if text.chars().all(is_space) => self.runtime.validate_whitespace(text),
                Node::Text(text) => self.runtime.validate_text(text),
                Node::Comment(_) | Node::Instruction(_) => {}
            }
        }
        self.note_expected(&tag.name);
        self.runtime.validate_end_element_novalue();
    }
}

fn invalid(error: &ValidationError, document: &XmlTree, walk: &XsdWalk, skipped: Option<&str>) -> ElementError {
    let (mut path, mut nodes, mut subject) = (Vec::new(), &document.children, String::new());
    for step in error.instance_path().into_iter().flat_map(|path| path.steps()) {
        let name = step.name();
        let Some(position) = step.position() else {
            subject = format!("the attribute `{}` of {subject}", name.local_name());
            break;
        };
        let namesakes = elements(nodes).enumerate();
        let mut namesakes = namesakes.filter(|(_, found)| found.tag.name.is(name.namespace_uri(), name.local_name()));
        let Some((index, element)) = namesakes.nth(position.saturating_sub(1)) else { break };
        path.push(index);
        (nodes, subject) = (&element.children, format!("`{}`", element.tag.name));
    }
    path.extend(elements(nodes).position(|child| walk.misplaced.is_some_and(|found| std::ptr::eq(found, &**child))));
    let mut message = if subject.is_empty() { error.message.clone() } else { format!("{subject}: {}", error.message) };
    if error.constraint.starts_with("cvc-complex-type.2.4") && !walk.expected.is_empty() {
        message += &format!("; expected {}", alternatives(walk.expected.clone()));
    }
    if error.message.contains("declar") {
        message.extend(skipped.map(|why| format!(" ({why})")));
    }
    (Diagnostic::error(message), path)
}
