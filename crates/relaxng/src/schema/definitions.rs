//! The definitions of a schema, and the grammars that are open while it is read.

use hashbrown::HashMap;

use super::terms::Term;
use crate::document::Location;

/// A grammar's start is a definition under a name that no other can have.
pub const START: &str = "";

#[derive(Debug)]
pub struct Definition {
    pub name: String,
    pub parts: Vec<Term>,
    /// Whether the parts are interleaved or a choice, once a `combine` has told.
    pub is_interleaved: Option<bool>,
    pub has_plain_part: bool,
    pub first_mention: Location,
}

/// A definition that an `include` holds, in place of one in the file that it includes.
pub struct Replacement {
    pub name: String,
    pub location: Location,
    pub is_found: bool,
}

#[derive(Default)]
pub struct OpenGrammar {
    pub indexes: HashMap<String, usize>,
    /// The definitions of the includes that are being read, with those of the innermost last.
    pub replacements: Vec<Replacement>,
}

#[derive(Default)]
pub struct Definitions {
    /// The definitions of all grammars.
    pub all: Vec<Definition>,
    pub current: OpenGrammar,
    /// The grammars around the current one. The first is a placeholder, which stands for the outside of every grammar.
    pub outer: Vec<OpenGrammar>,
}

impl OpenGrammar {
    pub fn index(&mut self, name: &str, first_mention: Location, all: &mut Vec<Definition>) -> usize {
        *self.indexes.entry_ref(name).or_insert_with(|| {
            let name = name.to_owned();
            all.push(Definition {
                name,
                parts: Vec::new(),
                is_interleaved: None,
                has_plain_part: false,
                first_mention,
            });
            all.len() - 1
        })
    }
}

pub fn show(name: &str) -> String {
    format!("`{}`", if name == START { "start" } else { name })
}
