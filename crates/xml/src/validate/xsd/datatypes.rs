//! Corrects the datatypes of `xsd-schema`. It refuses white space in base64, takes any text for a URI, lets
//! `1_000` pass as an integer, and knows only the characters of Unicode 3.0.

use std::collections::{HashMap, HashSet};

use collectionfs_relaxng::datatypes::is_uri;
use xsd_schema::arenas::ResolvedAttributeUse;
use xsd_schema::parser::frames::{AttributeUseResult, ComplexContentResult};
use xsd_schema::types::facets::PatternFacet;
use xsd_schema::validation::validate_simple_type;
use xsd_schema::{FacetSet, NameId, RegexCompat, SchemaSet, TypeKey, XsdVersion};

const NO_URI: &str = "is not a URI; one may have a single `#`, a `%` only before two hexadecimal digits, and a scheme \
                      before its first `:`";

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
    Integer,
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
        Self(all.filter_map(|key| Some((key, values(set, key, checks_uris)?))).collect())
    }

    pub fn is_base64(&self, key: Option<TypeKey>) -> bool {
        matches!(key.and_then(|key| self.0.get(&key)), Some(Values::Base64))
    }

    pub fn needs_check(&self, key: TypeKey) -> bool {
        !matches!(self.0.get(&key), None | Some(Values::Base64))
    }

    /// In a value that the crate has accepted, a part that it should have refused, and why.
    pub fn malformed<'a>(&self, set: &SchemaSet, key: TypeKey, text: &'a str) -> Option<(&'a str, &'static str)> {
        let text = text.trim_ascii();
        match self.0.get(&key)? {
            Values::Base64 => None,
            // Unlike jing, Xerces allows an empty host, as in the placeholder `http://`.
            Values::Uri => {
                let is_valid = is_uri(text) || text.ends_with("//") && is_uri(&format!("{text}host"));
                (!is_valid).then_some((text, NO_URI))
            }
            Values::Integer => text.contains('_').then_some((text, "is not an integer")),
            Values::List(item) => text.split_ascii_whitespace().find_map(|text| self.malformed(set, *item, text)),
            Values::Union(members) => {
                let malformed = members.iter().find_map(|member| self.malformed(set, *member, text))?;
                let accepts = |member: &TypeKey| {
                    self.malformed(set, *member, text).is_none() && validate_simple_type(text, *member, set).is_ok()
                };
                (!members.iter().any(accepts)).then_some(malformed)
            }
        }
    }
}

/// The type of the attribute with this local name that a complex type declares or inherits.
pub fn attribute_type(set: &SchemaSet, owner: TypeKey, local: NameId) -> Option<TypeKey> {
    let among = |uses: &[AttributeUseResult], resolved: &[ResolvedAttributeUse]| {
        let has_name = |it: &AttributeUseResult| {
            it.attribute.name.or(it.attribute.ref_name.as_ref().map(|name| name.local_name)) == Some(local)
        };
        let found = resolved.get(uses.iter().position(has_name)?)?;
        found.resolved_type.or_else(|| set.arenas.attributes.get(found.resolved_ref?)?.resolved_type)
    };
    let TypeKey::Complex(key) = owner else { return None };
    let complex = set.arenas.complex_types.get(key)?;
    let (mut groups, mut seen) = (complex.resolved_attribute_groups.clone(), HashSet::new());
    let mut found = among(&complex.attributes, &complex.resolved_attributes);
    while let (None, Some(key)) = (found, groups.pop()) {
        let Some(group) = set.arenas.attribute_groups.get(key).filter(|_| seen.insert(key)) else { continue };
        found = among(&group.attributes, &group.resolved_attributes);
        groups.extend(group.resolved_attribute_groups.iter().copied().chain(group.resolved_ref));
    }
    found.or_else(|| attribute_type(set, complex.resolved_base_type.filter(|base| *base != owner)?, local))
}

/// The values that a type, or the nearest type that it restricts, enumerates.
pub fn enumeration(set: &SchemaSet, key: TypeKey) -> Option<&HashSet<String>> {
    let (facets, base) = match key {
        TypeKey::Simple(key) => {
            set.arenas.simple_types.get(key).map(|simple| (&simple.facets, simple.resolved_base_type))?
        }
        TypeKey::Complex(key) => {
            let complex = set.arenas.complex_types.get(key)?;
            let ComplexContentResult::Simple(content) = &complex.content else { return None };
            (&content.facets, complex.resolved_simple_content_type.or(complex.resolved_base_type))
        }
    };
    facets.enumeration.as_ref().map(|own| &own.values).or_else(|| enumeration(set, base.filter(|base| *base != key)?))
}

/// The crate has refused circular and too deep definitions, so the recursion ends.
fn values(set: &SchemaSet, key: TypeKey, checks_uris: bool) -> Option<Values> {
    let of = |key| values(set, key, checks_uris);
    let built_in = set.builtin_types();
    let unbounded_integers = [
        built_in.integer,
        built_in.non_negative_integer,
        built_in.positive_integer,
        built_in.non_positive_integer,
        built_in.negative_integer,
    ];
    let base = match key {
        TypeKey::Simple(key) if key == built_in.base64_binary => return Some(Values::Base64),
        TypeKey::Simple(key) if key == built_in.any_uri => return checks_uris.then_some(Values::Uri),
        TypeKey::Simple(key) if unbounded_integers.contains(&key) => return Some(Values::Integer),
        TypeKey::Simple(key) => {
            let simple = set.arenas.simple_types.get(key)?;
            let members = &simple.resolved_member_types;
            if let Some(item) = simple.resolved_item_type {
                return of(item).map(|_| Values::List(item));
            } else if !members.is_empty() {
                return members.iter().find_map(|member| of(*member)).map(|_| Values::Union(members.clone()));
            }
            simple.resolved_base_type
        }
        TypeKey::Complex(key) => {
            let complex = set.arenas.complex_types.get(key)?;
            complex.resolved_simple_content_type.or(complex.resolved_base_type)
        }
    };
    of(base.filter(|base| *base != key)?)
}
