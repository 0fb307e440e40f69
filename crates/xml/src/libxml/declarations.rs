//! Writes the declarations that libxml2 has parsed as text again. Its own writer does not escape values.

use super::handler::{Declaration, Subject};
use super::strings::string;
use super::sys::{self, Text};

/// In the order of libxml2's numbers for them, from 1.
const ATTRIBUTE_TYPES: [&str; 10] =
    ["CDATA", "ID", "IDREF", "IDREFS", "ENTITY", "ENTITIES", "NMTOKEN", "NMTOKENS", "", "NOTATION "];
const PRESENCES: [&str; 4] = ["", "#REQUIRED", "#IMPLIED", "#FIXED "];
const OCCURRENCES: [&str; 4] = ["", "?", "*", "+"];

fn word(words: &[&'static str], number: i32) -> &'static str {
    usize::try_from(number - 1).ok().and_then(|index| words.get(index)).unwrap_or(&"")
}

/// A literal that is read back as `value`, where `special` would otherwise be markup or be normalised.
fn literal(value: &str, special: &str) -> String {
    let escaped = |c: char| if special.contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() };
    format!("\"{}\"", value.chars().map(escaped).collect::<String>())
}

/// # Safety
/// The arguments are those of libxml2's callback.
pub unsafe fn element(name: Text, kind: i32, model: *const sys::Particle) -> Declaration {
    // SAFETY: the caller's promise.
    let (name, model) = unsafe { (string(name).unwrap_or_default(), model.as_ref()) };
    let model = match model {
        // SAFETY: the caller's promise.
        Some(model) => unsafe { particle(model, true) },
        None if kind == sys::ELEMENT_TYPE_EMPTY => "EMPTY".to_owned(),
        None => "ANY".to_owned(),
    };
    Declaration { text: format!("<!ELEMENT {name} {model}>"), subject: Subject::Element(name.into_owned()) }
}

/// # Safety
/// The particle's links and strings are null or live.
unsafe fn particle(whole: &sys::Particle, is_outermost: bool) -> String {
    let occurrence = word(&OCCURRENCES, whole.occurrence);
    // SAFETY: the caller's promise.
    unsafe {
        if !matches!(whole.kind, sys::PARTICLE_SEQUENCE | sys::PARTICLE_CHOICE) {
            let prefix = string(whole.prefix).map(|prefix| format!("{prefix}:")).unwrap_or_default();
            let name = prefix + &string(whole.name).unwrap_or("#PCDATA".into());
            return if is_outermost { format!("({name}){occurrence}") } else { name + occurrence };
        }
        // A list is a chain of pairs, each of an item and the rest.
        let (mut items, mut pair) = (Vec::new(), whole);
        loop {
            items.extend(pair.first.as_ref().map(|first| particle(first, false)));
            match pair.rest.as_ref() {
                Some(rest) if rest.kind == whole.kind && word(&OCCURRENCES, rest.occurrence).is_empty() => pair = rest,
                last => {
                    items.extend(last.map(|last| particle(last, false)));
                    let separator = if whole.kind == sys::PARTICLE_CHOICE { "|" } else { "," };
                    return format!("({}){occurrence}", items.join(separator));
                }
            }
        }
    }
}

/// # Safety
/// The arguments are those of libxml2's callback.
pub unsafe fn attribute(
    [element, name, default]: [Text; 3],
    kind: i32,
    presence: i32,
    values: *const sys::Enumeration,
) -> Declaration {
    // SAFETY: the caller's promise.
    unsafe {
        let [element, name] = [element, name].map(|text| string(text).unwrap_or_default());
        let values = std::iter::successors(values.as_ref(), |value| value.next.as_ref());
        let values: Vec<_> = values.filter_map(|value| string(value.name)).collect();
        let values = if values.is_empty() { String::new() } else { format!("({})", values.join("|")) };
        let default = string(default).map(|value| literal(&value, "\"&<\t\n\r")).unwrap_or_default();
        let (kind, presence) = (word(&ATTRIBUTE_TYPES, kind), word(&PRESENCES, presence));
        let text = format!("<!ATTLIST {element} {name} {kind}{values} {presence}{default}>");
        Declaration { text, subject: Subject::Element(element.into_owned()) }
    }
}

/// `value` is the replacement text, unless the entity is external.
pub fn entity(name: &str, kind: i32, value: Option<&str>) -> Declaration {
    if !matches!(kind, sys::ENTITY_INTERNAL | sys::ENTITY_EXTERNAL) {
        return Declaration { text: String::new(), subject: Subject::ParameterEntity(name.to_owned()) };
    }
    let text = value.map(|value| format!("<!ENTITY {name} {}>", literal(value, "\"&%\r"))).unwrap_or_default();
    Declaration { text, subject: Subject::Entity(name.to_owned(), value.map(str::to_owned)) }
}

/// A notation or, if it has a `notation`, an unparsed entity.
pub fn external(name: &str, public_id: Option<&str>, system_id: Option<&str>, notation: Option<&str>) -> Declaration {
    let id = external_id(public_id, system_id);
    let (text, subject) = match notation {
        Some(notation) => (format!("<!ENTITY {name} {id} NDATA {notation}>"), Subject::UnparsedEntity(name.to_owned())),
        None => (format!("<!NOTATION {name} {id}>"), Subject::Notation),
    };
    Declaration { text, subject }
}

pub fn external_id(public_id: Option<&str>, system_id: Option<&str>) -> String {
    let quoted = |text: &str| if text.contains('"') { format!(" '{text}'") } else { format!(" \"{text}\"") };
    let keyword = if public_id.is_some() { "PUBLIC" } else { "SYSTEM" };
    public_id.into_iter().chain(system_id).map(quoted).fold(keyword.to_owned(), |all, literal| all + &literal)
}
