//! The wording of errors in a document.

use std::collections::{BTreeSet, HashSet};

use xsd_schema::SchemaSet;
use xsd_schema::validation::ValidationError;

use super::recovery::Name;
use crate::tree::{QName, Tag};
use crate::validate::messages::alternatives;

/// The crate quotes whole values, and one may be an attachment of megabytes.
const MAX_CHARACTERS: usize = 600;

/// "; expected `a` or `b`". A namespace is named where it differs from that of `near`.
fn expecting(set: &SchemaSet, expected: &[Name], near: &QName) -> String {
    let names = expected.iter().map(|&(local, namespace)| {
        let namespace = namespace.map(|namespace| set.name_table.resolve(namespace)).unwrap_or_default();
        QName { prefix: String::new(), local: set.name_table.resolve(local), namespace }
    });
    let names: Vec<QName> = names.collect();
    if let Some(namesake) = names.iter().find(|name| name.local == near.local && name.namespace != near.namespace) {
        let has = if near.namespace.is_empty() { "none".to_owned() } else { format!("`{}`", near.namespace) };
        let wanted =
            if namesake.namespace.is_empty() { format!("`{namesake}` in no namespace") } else { namesake.expanded() };
        return format!("; expected {wanted}, but its namespace is {has}");
    }
    let shown = |name: &QName| match name.namespace == near.namespace {
        true => (false, format!("`{name}`")),
        false => (true, name.expanded()),
    };
    let sorted: BTreeSet<_> = names.iter().map(shown).collect();
    if sorted.is_empty() {
        String::new()
    } else {
        format!("; expected {}", alternatives(sorted.into_iter().map(|(_, name)| name).collect()))
    }
}

/// `is_early` says that the child would fit after other elements.
pub fn misplaced(set: &SchemaSet, child: &Tag, parent: &Tag, is_early: bool, expected: &[Name]) -> String {
    let (when, expecting) = (if is_early { "yet" } else { "here" }, expecting(set, expected, &child.name));
    format!("`{}` is not allowed {when} in `{}`{expecting}", child.name, parent.name)
}

pub fn incomplete(set: &SchemaSet, element: &Tag, expected: &[Name]) -> String {
    let near = QName { local: String::new(), ..(*element.name).clone() };
    format!("`{}` is incomplete{}", element.name, expecting(set, expected, &near))
}

pub fn unwanted_text(element: &Tag, text: &str) -> String {
    match text.trim_ascii().chars().take(30).collect::<String>() {
        start if start.is_empty() => format!("`{}` must be empty, without even white space", element.name),
        start => format!("text is not allowed in `{}`, which has {start:?}", element.name),
    }
}

pub fn unknown_attribute(set: &SchemaSet, attribute: &QName, element: &Tag, expected: &[Name]) -> String {
    format!("the attribute `{attribute}` is not allowed on `{}`{}", element.name, expecting(set, expected, attribute))
}

pub fn malformed(element: &Tag, attribute: Option<&QName>, (value, why): (&str, &str)) -> String {
    shortened(format!("{}: `{value}` {why}", subject(element, attribute.map(ToString::to_string))))
}

/// "; expected `a` or `b`" for the values of an enumeration.
pub fn expecting_values(values: &HashSet<String>) -> String {
    let sorted: BTreeSet<String> = values.iter().map(|value| format!("`{value}`")).collect();
    format!("; expected {}", alternatives(sorted.into_iter().collect()))
}

/// The message for an error that `xsd-schema` reports. `skipped` says why a part of the schema is missing.
pub fn reworded(error: &ValidationError, element: &Tag, skipped: Option<&str>) -> String {
    let last_step = error.instance_path().and_then(|path| path.steps().last());
    let attribute = last_step.filter(|step| step.position().is_none()).map(|step| {
        let (namespace, local) = (step.name().namespace_uri(), step.name().local_name());
        let written = element.attributes.iter().find(|attribute| attribute.name.is(namespace, local));
        written.map_or_else(|| local.to_owned(), |attribute| attribute.name.to_string())
    });
    let mut message = match error.constraint {
        "cvc-elt.1" => format!("{} is not declared in the schema", element.name.expanded()),
        _ => shortened(format!("{}: {}", subject(element, attribute), error.message)),
    };
    if error.message.contains("declar") {
        message.extend(skipped.map(|why| format!(" ({why})")));
    }
    message
}

fn subject(element: &Tag, attribute: Option<String>) -> String {
    let owner = attribute.map(|name| format!("the attribute `{name}` of ")).unwrap_or_default();
    format!("{owner}`{}`", element.name)
}

fn shortened(message: String) -> String {
    if message.chars().count() <= MAX_CHARACTERS {
        return message;
    }
    let head = &message[..message.floor_char_boundary(MAX_CHARACTERS / 2)];
    format!("{head}...{}", &message[message.floor_char_boundary(message.len() - MAX_CHARACTERS / 2)..])
}
