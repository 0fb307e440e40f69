//! Reads name classes (sections 4.8 to 4.10, and 4.16).

use super::reader::Reader;
use super::syntax::Scope;
use super::terms::Checked;
use crate::chars::{XMLNS_NAMESPACE, trim};
use crate::datatypes::Context;
use crate::names::{Alternative, Name, NameClass};

/// Where a name class stands.
#[derive(Clone, Copy)]
struct Place<'a> {
    is_attribute: bool,
    /// The wildcard that it is an exception to.
    excepted_from: Option<&'a str>,
}

impl Reader<'_> {
    /// The names of an `element` or an `attribute`, from its `name` or else from the first of its `children`.
    pub fn names_of<'a>(&mut self, owner: &Scope, children: &mut impl Iterator<Item = Scope<'a>>) -> Checked<u32> {
        let place = Place { is_attribute: owner.name() == "attribute", excepted_from: None };
        let mut class = NameClass::default();
        if let Some(name) = owner.element.attribute("name") {
            let default =
                if place.is_attribute { owner.element.attribute("ns").unwrap_or("") } else { owner.namespace };
            class.0.push(self.name(owner, name, default, place)?);
        } else {
            let first = children.next().ok_or_else(|| owner.violation(format!("`{}` has no name", owner.name())))?;
            self.name_class(&first, place, &mut class)?;
        }
        self.tables.classes.push(class);
        Ok(self.tables.classes.len() as u32 - 1)
    }

    fn name_class(&mut self, scope: &Scope, place: Place, class: &mut NameClass) -> Checked<()> {
        self.nested(scope, |reader| {
            let alternative = match (scope.name(), place.excepted_from) {
                ("choice", _) => return reader.name_choice(scope, place, class),
                ("name", _) => reader.name(scope, &scope.text(), scope.namespace, place)?,
                ("anyName", None) => Alternative::Any(reader.exceptions(scope, place)?),
                ("nsName", None | Some("anyName")) => {
                    check_attribute_name(scope, scope.namespace, "", place)?;
                    Alternative::Namespace(
                        reader.tables.names.intern(scope.namespace),
                        reader.exceptions(scope, place)?,
                    )
                }
                (inner @ ("anyName" | "nsName"), Some(outer)) => {
                    return Err(scope.violation(format!("`{inner}` cannot be an exception to `{outer}`")));
                }
                _ => return Err(scope.misplaced("a name class")),
            };
            class.0.push(alternative);
            Ok(())
        })
    }

    fn name_choice(&mut self, scope: &Scope, place: Place, class: &mut NameClass) -> Checked<()> {
        if scope.children().next().is_none() {
            return Err(scope.violation(format!("`{}` needs a name class inside it", scope.name())));
        }
        scope.children().try_for_each(|child| self.name_class(&child, place, class))
    }

    fn exceptions(&mut self, wildcard: &Scope, place: Place) -> Checked<NameClass> {
        let mut class = NameClass::default();
        for (index, child) in wildcard.children().enumerate() {
            if index > 0 || child.name() != "except" {
                return Err(child.misplaced("one `except` at most"));
            }
            child.check()?;
            self.name_choice(&child, Place { excepted_from: Some(wildcard.name()), ..place }, &mut class)?;
        }
        Ok(class)
    }

    fn name(&mut self, scope: &Scope, text: &str, default: &str, place: Place) -> Checked<Alternative> {
        let (namespace, local) = match trim(text).split_once(':') {
            None => (default, trim(text)),
            Some((prefix, local)) => {
                let undeclared = || scope.violation(format!("the prefix `{prefix}` is not declared"));
                (Context::namespace(scope, scope.ncname(prefix)?).ok_or_else(undeclared)?, local)
            }
        };
        check_attribute_name(scope, namespace, scope.ncname(local)?, place)?;
        let names = &mut self.tables.names;
        Ok(Alternative::Name(Name { namespace: names.intern(namespace), local: names.intern(local) }))
    }
}

fn check_attribute_name(scope: &Scope, namespace: &str, local: &str, place: Place) -> Checked<()> {
    if place.is_attribute && matches!((namespace, local), ("", "xmlns") | (XMLNS_NAMESPACE, _)) {
        return Err(scope.violation("a namespace declaration is not an attribute, so a schema cannot name it"));
    }
    Ok(())
}
