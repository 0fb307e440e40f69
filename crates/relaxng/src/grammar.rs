//! A schema after its simplification.

use std::fmt::{self, Debug};

use hashbrown::HashMap;

use crate::datatypes::{Datatype, IdType, Value};
use crate::document::{Location, SchemaError};
use crate::names::{Name, NameClass, Names};
use crate::patterns::{Id, Patterns};

/// The attributes that are ids or references, by the names of the element and of the attribute.
pub(crate) type IdTypes = HashMap<(Name, Name), IdType>;

/// What a `value` pattern holds.
#[derive(Debug)]
pub(crate) struct Literal {
    pub datatype: u32,
    pub value: Value<'static>,
    pub text: String,
}

/// What patterns refer to by number.
#[derive(Debug, Default)]
pub(crate) struct Tables {
    pub names: Names,
    pub classes: Vec<NameClass>,
    pub datatypes: Vec<Datatype>,
    pub literals: Vec<Literal>,
}

#[derive(Debug)]
pub(crate) struct ElementPattern {
    pub names: u32,
    pub content: Id,
    /// Whether `start` leads to it, once every `notAllowed` has had its effect.
    pub is_reachable: bool,
    pub location: Location,
}

/// A compiled schema, for any number of [`Validator`](crate::Validator)s.
pub struct Grammar {
    pub(crate) tables: Tables,
    pub(crate) patterns: Patterns,
    pub(crate) start: Id,
    pub(crate) elements: Vec<ElementPattern>,
    pub(crate) ids: IdTypes,
    pub(crate) ids_unchecked: Option<SchemaError>,
}

impl Grammar {
    /// Why no id is checked, if names alone do not tell which attributes are ids. Such a schema may still be correct.
    pub fn ids_unchecked(&self) -> Option<&SchemaError> {
        self.ids_unchecked.as_ref()
    }

    pub(crate) fn class(&self, index: u32) -> &NameClass {
        &self.tables.classes[index as usize]
    }
}

impl Debug for Grammar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Grammar").field("elements", &self.elements.len()).finish_non_exhaustive()
    }
}
