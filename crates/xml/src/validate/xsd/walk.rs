//! Feeds a tree to the XSD validator. A first walk is quick and ends at the first error. If there is one, a second
//! walk recovers from each error and reports them all.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashSet;

use collectionfs_common::error::Diagnostic;
use xsd_schema::namespace::context::NamespaceContextSnapshot as Scope;
use xsd_schema::parser::SourceLocation;
use xsd_schema::validation::{
    ContentType, SchemaInfo, SchemaValidator, SchemaValidity, ValidationError, ValidationRoot, ValidationRuntime,
    ValidationSink, ValidationWarning,
};
use xsd_schema::{SchemaSet, TypeKey};

use super::compile::Xsd;
use super::datatypes::{attribute_type, enumeration};
use super::messages;
use super::recovery::{Name, Repair};
use crate::findings::{Findings, Location};
use crate::tree::{Attribute, Element, Node, QName, Tag, XmlTree, elements};
use crate::xml_names::{XSI_NAMESPACE, is_space};

/// The crate lets every attribute in the `xsi` namespace pass. Given this namespace, one needs a wildcard.
const UNKNOWN_XSI: &str = "urn:collectionfs:unknown-xsi";

struct Errors<'a>(&'a RefCell<Vec<ValidationError>>);

impl ValidationSink for Errors<'_> {
    fn on_error(&mut self, error: ValidationError) {
        self.0.borrow_mut().push(error);
    }

    fn on_warning(&mut self, _: ValidationWarning) {}
}

struct Walk<'a> {
    xsd: &'a Xsd,
    set: &'a SchemaSet,
    runtime: ValidationRuntime<'a, Errors<'a>>,
    /// What the crate has reported since the last call of `take_errors`.
    errors: &'a RefCell<Vec<ValidationError>>,
    recovers: bool,
    /// The elements so far. The crate is given an index here as the line, and gives it back with each error.
    seen: Vec<(Location<'a>, &'a Tag)>,
    /// The attribute values of elements that were passed over, any of which may be an id or a key.
    unchecked_values: HashSet<&'a str>,
    found_declaration: bool,
    findings: Findings,
}

impl Xsd {
    /// Tells whether anything in the document has a declaration, which a lax run does not require.
    pub fn validate(&self, document: &XmlTree, is_lax: bool, findings: &mut Findings) -> bool {
        let (errors, found_declaration) = self.with_validator(|validator| validate(document, self, validator, is_lax));
        findings.extend(errors);
        self.warnings.iter().for_each(|(warning, why)| findings.warn(*warning, why));
        found_declaration
    }
}

/// The errors, and whether anything in the document has a declaration.
fn validate(document: &XmlTree, xsd: &Xsd, validator: &SchemaValidator, is_lax: bool) -> (Findings, bool) {
    let walk = |recovers| {
        let errors = RefCell::default();
        let (runtime, (seen, unchecked_values, found_declaration, findings)) =
            (validator.start_run(Errors(&errors)), Default::default());
        let mut walk = Walk {
            xsd,
            set: xsd.set(),
            runtime,
            errors: &errors,
            recovers,
            seen,
            unchecked_values,
            found_declaration,
            findings,
        };
        walk.runtime.set_validation_root(if is_lax { ValidationRoot::Lax } else { ValidationRoot::Declaration });
        walk.runtime.set_unparsed_entities(document.unparsed_entities.keys().cloned().collect());
        let scope = Scope { default_ns: None, bindings: Vec::new() };
        elements(&document.children).for_each(|root| walk.element(root, Location::default(), &scope, false));
        if !walk.is_over() {
            let failure = walk.runtime.end_validation().err();
            errors.borrow_mut().extend(failure);
            walk.take_errors(|_| false);
        }
        (walk.findings, walk.found_declaration)
    };
    let quick = walk(false);
    // The verdict is the first walk's, whatever the recovery makes of the document.
    quick.0.has_errors().then(|| walk(true)).filter(|(all, _)| all.has_errors()).unwrap_or(quick)
}

fn is_about_children(error: &ValidationError) -> bool {
    error.constraint.starts_with("cvc-complex-type.2.4")
}

impl<'a> Walk<'a> {
    fn is_over(&self) -> bool {
        !self.recovers && self.findings.has_errors()
    }

    fn report(&mut self, location: Location, message: String) {
        self.findings.add_at(location, Diagnostic::error(message));
    }

    /// Turns the crate's latest errors into findings, but for those that `is_explained` says are reported already.
    fn take_errors(&mut self, is_explained: impl Fn(&ValidationError) -> bool) {
        for error in self.errors.take().into_iter().filter(|error| !is_explained(error)) {
            let is_reference =
                error.constraint == "cvc-id.1" || error.constraint.starts_with("cvc-identity-constraint.4.3");
            let mut quoted = error.message.split(['\'', '"']).skip(1).step_by(2);
            let element =
                error.location.as_ref().and_then(|location| self.seen.get(location.line)).or(self.seen.last());
            if let Some(&(location, tag)) = element
                && !(is_reference && quoted.any(|value| self.unchecked_values.contains(value)))
            {
                let mut message = messages::reworded(&error, tag, self.xsd.skipped.as_deref());
                message.extend(self.first_with_id(&error, tag).map(|first| location.pointing_to_first(first)));
                self.report(location, message);
            }
        }
    }

    /// For an error about a duplicate id on `tag`: the first element with the same attribute and value. The crate does
    /// not tell which attributes are ids, so a first id under another name is not found.
    fn first_with_id(&self, error: &ValidationError, tag: &Tag) -> Option<Location<'a>> {
        let id =
            error.message.split('\'').nth(1).filter(|_| error.constraint == "cvc-id.2" && !self.findings.is_full())?;
        let step = error.instance_path()?.steps().last().filter(|step| step.position().is_none())?;
        let (namespace, local) = (step.name().namespace_uri(), step.name().local_name());
        let has_id = |other: &Tag| other.attribute(namespace, local).is_some_and(|value| value.trim_ascii() == id);
        self.seen.iter().find(|(_, other)| !std::ptr::eq(*other, tag) && has_id(other)).map(|(location, _)| *location)
    }

    /// Adds the allowed values to the latest errors, if they are about an enumeration of the type that `key` gives.
    fn name_allowed_values(&self, key: impl Fn() -> Option<TypeKey>) {
        for error in self.errors.borrow_mut().iter_mut().filter(|error| error.message.starts_with("enumeration")) {
            error.message.extend(key().and_then(|key| enumeration(self.set, key)).map(messages::expecting_values));
        }
    }

    fn name(&self, QName { local, namespace, .. }: &QName) -> Name {
        (self.set.name_table.add(local), (!namespace.is_empty()).then(|| self.set.name_table.add(namespace)))
    }

    fn point_at(&mut self, line: usize) {
        self.runtime.set_location(SourceLocation { base_uri: String::new(), line, column: 0 });
    }

    fn scope<'s>(&self, tag: &Tag, outer: &'s Scope) -> Cow<'s, Scope> {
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
        scope
    }

    fn element(&mut self, element: &'a Element, parent: Location<'a>, outer: &Scope, is_misplaced: bool) {
        let tag = &element.tag;
        let (location, scope, index) = (parent.enter(tag), self.scope(tag, outer), self.seen.len());
        self.seen.push((location, tag));
        self.point_at(index);
        let [given_type, nil] = ["type", "nil"].map(|local| tag.attribute(XSI_NAMESPACE, local).map(str::trim_ascii));
        let mut info = self.runtime.validate_element(&tag.name.local, &tag.name.namespace, given_type, nil, &scope);
        self.found_declaration |= info.element_decl.is_some() || given_type.is_some();
        self.take_errors(|error| is_misplaced && is_about_children(error));
        tag.attributes.iter().for_each(|attribute| self.attribute(attribute, tag, info.schema_type, location));
        if self.set.is_xsd11() {
            // The attributes may choose another type.
            let chosen = self.runtime.validate_end_of_attributes();
            (info.schema_type, info.content_type) =
                (chosen.schema_type.or(info.schema_type), chosen.content_type.or(info.content_type));
        } else {
            self.runtime.validate_end_of_attributes_novalue();
        }
        self.take_errors(|_| false);
        let has_repairs = self.content(element, &info, location, &scope);
        if self.is_over() {
            return;
        }
        self.point_at(index);
        let is_valid = self.runtime.validate_end_element_novalue() == SchemaValidity::Valid;
        self.name_allowed_values(|| info.schema_type);
        self.take_errors(|error| has_repairs && is_about_children(error));
        if let Some(key) = info.schema_type.filter(|key| is_valid && self.xsd.datatypes.needs_check(*key)) {
            let text: String = element
                .children
                .iter()
                .filter_map(|child| if let Node::Text(text) = child { Some(&**text) } else { None })
                .collect();
            if let Some(malformed) = self.xsd.datatypes.malformed(self.set, key, &text) {
                self.report(location, messages::malformed(tag, None, malformed));
            }
        }
    }

    fn attribute(
        &mut self,
        Attribute { name, value, .. }: &Attribute,
        tag: &Tag,
        owner: Option<TypeKey>,
        location: Location,
    ) {
        let namespace = match (name.namespace.as_str(), name.local.as_str()) {
            // Hints have been obeyed already, or are overruled.
            (XSI_NAMESPACE, "schemaLocation" | "noNamespaceSchemaLocation") => return,
            (XSI_NAMESPACE, local) if !["type", "nil"].contains(&local) => UNKNOWN_XSI,
            (namespace, _) => namespace,
        };
        let value = if self.is_wrapped_base64(name, value, owner) {
            value.replace(is_space, "").into()
        } else {
            Cow::Borrowed(value.as_str())
        };
        let info = self.runtime.validate_attribute(&name.local, namespace, &value);
        self.found_declaration |= info.attribute_decl.is_some() && namespace != XSI_NAMESPACE;
        let is_unknown = |error: &ValidationError| {
            error.constraint.starts_with("cvc-complex-type.3.2.") && error.message.contains("not allowed")
        };
        if self.errors.borrow().iter().any(is_unknown) {
            let allowed = self.runtime.get_expected_attributes().into_iter().map(|one| (one.local_name, one.namespace));
            let absent: Vec<Name> =
                allowed.filter(|one| tag.attributes.iter().all(|has| self.name(&has.name) != *one)).collect();
            self.report(location, messages::unknown_attribute(self.set, name, tag, &absent));
        } else if let Some(key) = info.schema_type.filter(|_| info.validity == SchemaValidity::Valid)
            && let Some(malformed) = self.xsd.datatypes.malformed(self.set, key, &value)
        {
            self.report(location, messages::malformed(tag, Some(name), malformed));
        }
        self.name_allowed_values(|| attribute_type(self.set, owner?, self.name(name).0));
        self.take_errors(is_unknown);
    }

    fn is_wrapped_base64(&self, name: &QName, value: &str, owner: Option<TypeKey>) -> bool {
        let declared = || attribute_type(self.set, owner?, self.set.name_table.add(&name.local));
        value.contains(is_space) && self.xsd.datatypes.is_base64(declared())
    }

    /// Feeds an element's children. Tells whether they needed repairs, for which the errors have been reported.
    fn content(
        &mut self,
        Element { tag, children, .. }: &'a Element,
        info: &SchemaInfo,
        location: Location<'a>,
        scope: &Scope,
    ) -> bool {
        let mut repairs = self.repairs(children, info).into_iter().peekable();
        let (has_repairs, mut index) = (repairs.peek().is_some(), 0);
        let refuses_text = matches!(info.content_type, Some(ContentType::ElementOnly | ContentType::Empty));
        let mut has_bad_text = false;
        for child in children {
            match child {
                _ if self.is_over() => break,
                Node::Element(child) => {
                    match repairs.next_if(|repair| repair.index == index) {
                        Some(repair) => self.misplaced(child, repair, tag, location, scope),
                        None => self.element(child, location, scope, false),
                    }
                    index += 1;
                }
                Node::Text(_) if has_bad_text => {}
                // The crate would let a no-break space pass, and report each piece of text.
                Node::Text(text)
                    if refuses_text
                        && (info.content_type == Some(ContentType::Empty) || !text.chars().all(is_space)) =>
                {
                    self.report(location, messages::unwanted_text(tag, text));
                    has_bad_text = true;
                }
                Node::Text(text) if self.xsd.datatypes.is_base64(info.schema_type) => {
                    self.runtime.validate_text(&text.replace(is_space, ""))
                }
                Node::Text(text) if text.chars().all(is_space) => self.runtime.validate_whitespace(text),
                Node::Text(text) => self.runtime.validate_text(text),
                Node::Comment(_) | Node::Instruction(_) => {}
            }
            self.take_errors(|_| false);
        }
        if let Some(expected) = repairs.next().and_then(|at_end| at_end.expected) {
            self.findings
                .add_at(location, Diagnostic::error(messages::incomplete(self.set, tag, &expected)).at(tag.end));
        }
        has_repairs
    }

    fn repairs(&self, children: &[Node], info: &SchemaInfo) -> Vec<Repair> {
        let key = match (info.schema_type.filter(|_| self.recovers), info.content_type) {
            (Some(_), _) if info.is_nil => None,
            (Some(_), Some(ContentType::Empty | ContentType::TextOnly)) => None,
            (Some(TypeKey::Complex(key)), _) if key != self.set.any_type_key() => Some(key),
            _ => return Vec::new(),
        };
        let names: Vec<Name> = elements(children).map(|child| self.name(&child.tag.name)).collect();
        self.xsd.models.repairs(self.set, key, &names)
    }

    fn misplaced(&mut self, child: &'a Element, repair: Repair, parent: &Tag, location: Location<'a>, scope: &Scope) {
        let fits = !repair.missing.is_empty();
        if let Some(expected) = repair.expected {
            self.report(location.enter(&child.tag), messages::misplaced(self.set, &child.tag, parent, fits, &expected));
        }
        for (local, namespace) in repair.missing {
            self.runtime.validate_element_by_id_novalue(local, namespace, None, None, scope);
            self.runtime.validate_end_of_attributes_novalue();
            self.runtime.validate_end_element_novalue();
            self.take_errors(|_| true);
        }
        let (local, namespace) = self.name(&child.tag.name);
        if fits || self.set.lookup_element(namespace, local).is_some() {
            self.element(child, location, scope, !fits);
        } else {
            child.each_tag(&mut |tag| {
                self.unchecked_values.extend(tag.attributes.iter().map(|it| it.value.trim_ascii()))
            });
        }
    }
}
