//! Has `xsd-schema` build the components of a schema from the texts of its files.

use std::collections::HashMap;

use xsd_schema::parser::{fixup_composition_edges, parse_schema, resolve_all_directives};
use xsd_schema::schema::{self, inline};
use xsd_schema::{SchemaError, SchemaLoader, SchemaResolver, SchemaSet, XsdVersion, process_loaded_schemas};

use super::datatypes;

/// The rule of XSD that a restriction may allow only what its base type allows.
const RESTRICTION: &str = "derivation-ok-restriction";

/// The text of each file, by the name under which the crate asks for it.
#[derive(Clone, Debug, Default)]
pub struct SchemaTexts(pub HashMap<String, String>);

impl SchemaLoader for SchemaTexts {
    fn load(&self, location: &str) -> Result<String, SchemaError> {
        self.0.get(location).cloned().ok_or_else(|| SchemaError::resolution(format!("{location} was not read")))
    }

    fn can_load(&self, location: &str) -> bool {
        self.0.contains_key(location)
    }
}

/// A schema, with the errors in it that do not keep it from being used.
pub struct Components<E = SchemaError> {
    pub set: SchemaSet,
    /// A content model is ambiguous. It can still be matched.
    pub ambiguity: Option<E>,
    /// A type allows what the type that it restricts does not. An element is validated by its own type alone.
    pub bad_restriction: Option<E>,
}

/// Builds the schema that consists of the `roots` and all that they refer to.
pub fn build(texts: &SchemaTexts, roots: &[String], version: XsdVersion) -> Result<Components, SchemaError> {
    let mut set = parse(texts, roots, version)?;
    let (ambiguity, bad_restriction) = match process_loaded_schemas(&mut set) {
        Ok(_) => (None, None),
        // This check is the crate's last, so nothing is left undone.
        Err(error) if breaks(&error, "cos-nonambig") => (Some(error), None),
        Err(error) if may_be_false_alarm(&error) => finish(&mut set).map(|()| (None, None))?,
        Err(error) if breaks(&error, RESTRICTION) => finish(&mut set).map(|()| (None, Some(error)))?,
        Err(error) => return Err(error),
    };
    // XSD lets a missing type pass until it is used, which would blame members for a mistake in the schema.
    let of_elements = set.arenas.elements.values().map(|element| &element.deferred_type_error);
    let of_lists = set.arenas.simple_types.values().map(|list| &list.deferred_item_type_error);
    if let Some(missing) = of_elements.chain(of_lists).flatten().next() {
        return Err(SchemaError::structural("src-resolve", &missing.message, set.locate(missing.source.as_ref())));
    }
    datatypes::use_current_unicode(&mut set);
    Ok(Components { set, ambiguity, bad_restriction })
}

/// Whether the error is about a rule that the crate applies too strictly. It refuses a restriction to a member of a
/// substitution group, as in GML, and a mixed extension of an empty type, as in XSLT's schema. An element is validated
/// by its own type alone, so neither rule is needed to judge a document.
fn may_be_false_alarm(error: &SchemaError) -> bool {
    let says = |rule, words| breaks(error, rule) && error.to_string().contains(words);
    says(RESTRICTION, "Content model of") || says("cos-ct-extends", "derived is mixed")
}

fn breaks(error: &SchemaError, rule: &str) -> bool {
    matches!(error, SchemaError::StructuralError { constraint, .. } if constraint.starts_with(rule))
}

/// Parses the files. The crate's own builder is not used, because it drops the set at any error, even one that we allow.
fn parse(texts: &SchemaTexts, roots: &[String], version: XsdVersion) -> Result<SchemaSet, SchemaError> {
    let (mut set, mut unresolved) = (SchemaSet::with_version(version), Vec::new());
    for root in roots {
        let document = parse_schema(texts.load(root)?.as_bytes(), root, &mut set)?;
        set.mark_loaded(root.clone(), document);
        unresolved.insert(0, document);
    }
    let mut resolver = SchemaResolver::with_loader(Box::new(texts.clone()));
    while let Some(document) = unresolved.pop() {
        let result = resolve_all_directives(document, &mut resolver, &mut set);
        if let Some(error) =
            result.errors.into_iter().chain(result.import_errors).find(SchemaError::is_schema_content_error)
        {
            return Err(error);
        }
        unresolved.extend(result.loaded.into_iter().rev());
    }
    fixup_composition_edges(&mut set);
    Ok(set)
}

/// The steps of `process_loaded_schemas` that follow its check of derivations and that validation depends on.
fn finish(set: &mut SchemaSet) -> Result<(), SchemaError> {
    schema::allocate_content_particle_elements(set)?;
    schema::allocate_model_group_particle_elements(set)?;
    if !inline::resolve_local_element_alternatives(set)?.is_empty() {
        schema::resolve_all_references(set)?;
        schema::allocate_content_particle_elements(set)?;
    }
    schema::finalize_pending_ic_refs(set)?;
    schema::validate_attribute_value_constraints(set)?;
    schema::validate_element_value_constraints(set)
}
