//! Corrects the datatypes of `xsd-schema`. It refuses white space in base64, takes any text for a URI, and knows
//! only the characters of Unicode 3.0.

use std::collections::HashMap;

use collectionfs_relaxng::datatypes::is_uri;
use xsd_schema::parser::frames::ComplexContentResult;
use xsd_schema::types::facets::PatternFacet;
use xsd_schema::validation::validate_simple_type;
use xsd_schema::{FacetSet, RegexCompat, SchemaSet, TypeKey, XsdVersion};

/// Compiles each pattern again as XSD 1.1 would, if it names a category such as `\p{L}` or `\w`.
pub fn use_current_unicode(set: &mut SchemaSet) {
    let update = |facets: &mut FacetSet| {
        for pattern in facets.patterns.iter_mut().flatten() {
            let (text, source) = (pattern.value.clone(), pattern.source.clone());
            if [r"\p", r"\P", r"\w", r"\W"].iter().any(|escape| text.contains(escape))
                && let Ok(current) = PatternFacet::new(text, source, XsdVersion::V1_1, RegexCompat::Strict)
            {
                *pattern = current;
            }
        }
    };
    let arenas = set.arenas.entries_mut();
    arenas.simple_types.values_mut().for_each(|simple| update(&mut simple.facets));
    for complex in arenas.complex_types.values_mut() {
        if let ComplexContentResult::Simple(content) = &mut complex.content {
            update(&mut content.facets);
        }
    }
}

/// What the values of a type are, if they need a correction.
#[derive(Clone)]
enum Values {
    Base64,
    Uri,
    /// A list, with the type of its items.
    List(TypeKey),
    Union(Vec<TypeKey>),
}

/// The types of one schema that need a correction.
pub struct Datatypes(HashMap<TypeKey, Values>);

impl Datatypes {
    /// XSD 1.1 takes any text for a URI, so `checks_uris` is for XSD 1.0.
    pub fn new(set: &SchemaSet, checks_uris: bool) -> Self {
        let simple = set.arenas.simple_types.keys().map(TypeKey::Simple);
        let all = simple.chain(set.arenas.complex_types.keys().map(TypeKey::Complex));
        let corrected = all.filter_map(|key| Some((key, values(set, key)?)));
        Self(corrected.filter(|(_, values)| checks_uris || matches!(values, Values::Base64)).collect())
    }

    pub fn is_base64(&self, key: Option<TypeKey>) -> bool {
        matches!(key.and_then(|key| self.0.get(&key)), Some(Values::Base64))
    }

    pub fn may_hold_uris(&self, key: TypeKey) -> bool {
        !matches!(self.0.get(&key), None | Some(Values::Base64))
    }

    /// In a value that the crate has accepted, the part that should be a URI and is none.
    pub fn malformed_uri<'a>(&self, set: &SchemaSet, key: TypeKey, text: &'a str) -> Option<&'a str> {
        match self.0.get(&key)? {
            Values::Base64 => None,
            Values::Uri => Some(text.trim_ascii()).filter(|text| !is_uri(text)),
            Values::List(item) => text.split_ascii_whitespace().find_map(|text| self.malformed_uri(set, *item, text)),
            Values::Union(members) => {
                let malformed = members.iter().find_map(|member| self.malformed_uri(set, *member, text))?;
                let accepts = |member: &TypeKey| {
                    self.malformed_uri(set, *member, text).is_none() && validate_simple_type(text, *member, set).is_ok()
                };
                (!members.iter().any(accepts)).then_some(malformed)
            }
        }
    }
}

/// The crate has refused circular and too deep definitions, so the recursion ends.
fn values(set: &SchemaSet, key: TypeKey) -> Option<Values> {
    let base = match key {
        TypeKey::Simple(key) if key == set.builtin_types().base64_binary => return Some(Values::Base64),
        TypeKey::Simple(key) if key == set.builtin_types().any_uri => return Some(Values::Uri),
        TypeKey::Simple(key) => {
            let simple = set.arenas.simple_types.get(key)?;
            let members = &simple.resolved_member_types;
            if let Some(item) = simple.resolved_item_type {
                return values(set, item).map(|_| Values::List(item));
            } else if !members.is_empty() {
                return members.iter().find_map(|member| values(set, *member)).map(|_| Values::Union(members.clone()));
            }
            simple.resolved_base_type
        }
        TypeKey::Complex(key) => {
            let complex = set.arenas.complex_types.get(key)?;
            complex.resolved_simple_content_type.or(complex.resolved_base_type)
        }
    };
    values(set, base.filter(|base| *base != key)?)
}
