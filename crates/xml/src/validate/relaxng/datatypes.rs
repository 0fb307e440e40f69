//! Gives the RELAX NG validator the datatypes of the XSD validator. Its own read a `pattern` in
//! another dialect, which lacks `\i`, `\c` and Unicode blocks, and cannot say what they expected.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::mpsc::Sender;

use teixml::relaxng::{DatatypeContext, DatatypeLibrary, DatatypeRegistry, XSD_DATATYPE_LIBRARY};
use xsd_schema::validation::simple::{fixed_values_equal, validate_simple_type};
use xsd_schema::{SchemaError, SchemaSet, SchemaSetBuilder, TypeKey, XsdVersion};

use crate::xml::write::escape;
use crate::xml_names::{XML_NAMESPACE, XSD_NAMESPACE, is_ncname};

/// A value that fits every type, and that no document can hold.
pub const ANY_VALUE: &str = "\0";

/// A channel for each value that was refused, with what was wanted in its place.
pub type Refusals = Sender<(String, String)>;

pub fn registry(refusals: Option<Refusals>) -> DatatypeRegistry {
    let mut registry = DatatypeRegistry::new();
    // RELAX NG's own `string` and `token` are the same as XSD's.
    for uri in ["", XSD_DATATYPE_LIBRARY] {
        registry.register(uri, Datatypes { refusals: refusals.clone() });
    }
    registry
}

/// A built-in type with some facets, compiled as a schema of its own.
struct Restriction {
    set: SchemaSet,
    key: TypeKey,
}

type Restrictions = Rc<Result<Vec<Restriction>, String>>;

thread_local! {
    static COMPILED: RefCell<HashMap<String, Restrictions>> = RefCell::default();
}

/// What a value of this type must satisfy: the type with its facets, then each pattern.
fn restrictions(name: &str, params: &[(&str, &str)]) -> Restrictions {
    let compile = || {
        if !is_ncname(name) || name.starts_with("any") && name != "anyURI" {
            return Err("there is no such type".to_owned());
        }
        let (patterns, facets): (Vec<_>, Vec<_>) = params.iter().partition(|(facet, _)| *facet == "pattern");
        // XSD wants a `NOTATION` to list its values, and RELAX NG does not.
        let base = if name == "NOTATION" { "QName" } else { name };
        // XSD 1.0 would read `\p{L}` by the Unicode of 1999.
        let patterns = patterns.into_iter().map(|pattern| restriction(XsdVersion::V1_1, base, &[pattern]));
        [restriction(XsdVersion::V1_0, base, &facets)].into_iter().chain(patterns).collect()
    };
    COMPILED.with_borrow_mut(|all| all.entry(described(name, params)).or_insert_with(|| Rc::new(compile())).clone())
}

fn restriction(version: XsdVersion, base: &str, facets: &[(&str, &str)]) -> Result<Restriction, String> {
    let mut text =
        format!(r#"<x:schema xmlns:x="{XSD_NAMESPACE}"><x:simpleType name="t"><x:restriction base="x:{base}">"#);
    for (facet, value) in facets {
        text.extend(["<x:", facet, " value=\""]);
        escape(&mut text, value, true);
        text.push_str("\"/>");
    }
    text.push_str("</x:restriction></x:simpleType></x:schema>");
    let compiled = SchemaSetBuilder::with_version(version).add_source(&text, "datatype:").and_then(|one| one.compile());
    let set = compiled.map_err(|error| {
        let why = if let SchemaError::StructuralError { message, .. } = error { message } else { error.to_string() };
        match facets {
            [] => "there is no such type".to_owned(),
            [(_, value)] => format!("`{value}` is wrong: {why}"),
            _ => why,
        }
    });
    let set = set?.into_schema_set();
    let key = set.lookup_type(None, set.name_table.add("t")).ok_or("there is no such type")?;
    Ok(Restriction { set, key })
}

fn described(name: &str, params: &[(&str, &str)]) -> String {
    let params: Vec<String> = params.iter().map(|(facet, value)| format!("{facet} `{value}`")).collect();
    format!("an xsd:{name}{}{}", if params.is_empty() { "" } else { " with " }, params.join(" and "))
}

fn is_qualified(name: &str) -> bool {
    matches!(name, "QName" | "NOTATION")
}

/// The namespace and local part of a `QName`.
fn resolved<'a>(value: &'a str, context: &'a DatatypeContext) -> Option<(&'a str, &'a str)> {
    match value.trim().split_once(':') {
        Some(("xml", local)) => Some((XML_NAMESPACE, local)),
        Some((prefix, local)) => Some((context.resolve(prefix)?, local)),
        None => Some((context.resolve("").unwrap_or_default(), value.trim())),
    }
}

struct Datatypes {
    refusals: Option<Refusals>,
}

impl Datatypes {
    fn verdict(&self, value: &str, fits: bool, wanted: impl FnOnce() -> String) -> bool {
        if let Some(refusals) = self.refusals.as_ref().filter(|_| !fits) {
            // Nobody may be listening any more.
            let _ = refusals.send((value.to_owned(), wanted()));
        }
        fits || value == ANY_VALUE
    }
}

impl DatatypeLibrary for Datatypes {
    fn validate_params(&self, name: &str, params: &[(&str, &str)]) -> Result<(), String> {
        Result::as_ref(&restrictions(name, params)).map(drop).map_err(String::clone)
    }

    fn matches(&self, name: &str, params: &[(&str, &str)], value: &str, context: &DatatypeContext) -> bool {
        let allows = |one: &Restriction| validate_simple_type(value, one.key, &one.set).is_ok();
        let fits = Result::as_ref(&restrictions(name, params)).is_ok_and(|all| all.iter().all(allows))
            && (!is_qualified(name) || resolved(value, context).is_some());
        self.verdict(value, fits, || described(name, params))
    }

    fn values_equal(
        &self,
        name: &str,
        wanted: &str,
        theirs: &DatatypeContext,
        value: &str,
        ours: &DatatypeContext,
    ) -> bool {
        let fits = match name {
            "string" => wanted == value,
            "token" => wanted.split_ascii_whitespace().eq(value.split_ascii_whitespace()),
            _ if is_qualified(name) => resolved(value, ours).is_some_and(|name| Some(name) == resolved(wanted, theirs)),
            _ => Result::as_ref(&restrictions(name, &[]))
                .is_ok_and(|all| all.iter().all(|one| fixed_values_equal(wanted, value, Some(one.key), &one.set))),
        };
        self.verdict(value, fits, || if wanted.is_empty() { "nothing".to_owned() } else { format!("`{wanted}`") })
    }

    fn is_context_dependent(&self, name: &str) -> bool {
        is_qualified(name)
    }
}
