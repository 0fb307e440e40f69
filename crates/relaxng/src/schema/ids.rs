//! Works out which attributes are ids and references, as section 4 of RELAX NG DTD Compatibility says.

use hashbrown::HashMap;

use super::terms::Checked;
use crate::datatypes::IdType;
use crate::grammar::{Grammar, IdTypes, Tables};
use crate::patterns::{Id, Pattern, Patterns, kind};

/// Fails if the names of an attribute and its element do not settle what it is.
pub fn types(Grammar { patterns, elements, tables, .. }: &Grammar) -> Checked<IdTypes> {
    const WHOLE_VALUE: &str = "an id or a reference to one must be the whole value of an attribute";
    if tables.datatypes.iter().all(|datatype| datatype.id_type.is_none()) {
        return Ok(IdTypes::new());
    }
    let (mut types, mut attributes) = (IdTypes::new(), Vec::new());
    let mut finder = Finder { patterns, tables, known: HashMap::new() };
    for element in elements.iter().filter(|element| element.is_reachable) {
        if finder.mentions_ids(element.content) {
            return Err(element.location.violation(WHOLE_VALUE));
        }
        let owner = &tables.classes[element.names as usize];
        for leaf in patterns.leaves(element.content, kind::ATTRIBUTE) {
            let Pattern::Attribute { names, value } = *patterns.get(leaf) else { continue };
            let (class, id_type) = (&tables.classes[names as usize], finder.id_type(value));
            match (id_type, owner.only_name().zip(class.only_name())) {
                (Some(id_type), Some(names)) => _ = types.insert(names, id_type),
                (Some(_), None) => {
                    return Err(element.location.violation("an id's attribute and element must each have one name"));
                }
                (None, _) if finder.mentions_ids(value) => return Err(element.location.violation(WHOLE_VALUE)),
                (None, _) => {}
            }
            attributes.push((owner, class, id_type, element.location));
        }
    }
    for (owner, class, id_type, location) in attributes {
        let conflict = match owner.only_name().zip(class.only_name()) {
            Some(names) => types.get(&names).filter(|other| Some(**other) != id_type).map(|_| names),
            None => types.keys().copied().filter(|names| owner.contains(names.0) && class.contains(names.1)).min(),
        };
        if let Some((element, attribute)) = conflict {
            let [element, attribute] = [element, attribute].map(|name| tables.names.show(name));
            let message = format!("the attribute {attribute} of {element} is an id or a reference in some places only");
            return Err(location.violation(message));
        }
    }
    Ok(types)
}

struct Finder<'a> {
    patterns: &'a Patterns,
    tables: &'a Tables,
    known: HashMap<Id, bool>,
}

impl Finder<'_> {
    fn id_type(&self, id: Id) -> Option<IdType> {
        let datatype = match *self.patterns.get(id) {
            Pattern::Data { datatype, .. } => datatype,
            Pattern::Value(index) => self.tables.literals[index as usize].datatype,
            _ => return None,
        };
        self.tables.datatypes[datatype as usize].id_type
    }

    fn mentions_ids(&mut self, id: Id) -> bool {
        if let Some(known) = self.known.get(&id) {
            return *known;
        }
        let mentions = self.patterns.leaves(id, kind::TYPED).into_iter().any(|leaf| match *self.patterns.get(leaf) {
            _ if self.id_type(leaf).is_some() => true,
            Pattern::List(inner) | Pattern::Data { except: inner, .. } => self.mentions_ids(inner),
            _ => false,
        });
        self.known.insert(id, mentions);
        mentions
    }
}
