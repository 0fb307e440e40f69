//! What a DTD says that outlasts the parse.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::libxml::AttributeType;
use crate::tree::{ExternalId, Tag, UnparsedEntity};
use crate::xml_names::XML_NAMESPACE;

/// The first declaration of anything is binding.
#[derive(Default)]
pub struct DtdFacts {
    /// The elements that may hold no text.
    pub element_content: HashSet<String>,
    /// By element, then attribute.
    pub attributes: HashMap<String, HashMap<String, AttributeType>>,
    pub notations: HashMap<String, ExternalId>,
    /// Each with the name of its notation.
    pub unparsed_entities: HashMap<String, (ExternalId, String)>,
}

impl DtdFacts {
    /// Marks a tag with its kind of content and the types of its attributes.
    pub fn apply(&self, tag: &mut Tag) {
        let has_dtd = !self.element_content.is_empty() || !self.attributes.is_empty();
        let name = if has_dtd { tag.name.to_string() } else { String::new() };
        tag.element_content = self.element_content.contains(&name);
        let types = self.attributes.get(&name);
        for attribute in &mut tag.attributes {
            attribute.declared = match attribute.name.is(XML_NAMESPACE, "id") {
                true => AttributeType::Id,
                false => types.and_then(|types| types.get(&attribute.name.to_string()).copied()).unwrap_or_default(),
            };
        }
    }

    pub fn into_unparsed_entities(self) -> BTreeMap<String, UnparsedEntity> {
        let with_notation = |(name, (id, notation))| {
            (name, UnparsedEntity { id, notation_id: self.notations.get(&notation).cloned(), notation })
        };
        self.unparsed_entities.into_iter().map(with_notation).collect()
    }
}
