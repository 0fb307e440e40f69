//! Counts what entities add to a document, and refuses a runaway before any of it is expanded.

use std::collections::{HashMap, HashSet};

use collectionfs_common::limits::{Limits, exceeded, show_size};

use crate::libxml::Handled;

// What these count as, in bytes. They are slow for their size, so a runaway of them would otherwise last for minutes.
const NESTED_REFERENCE_COST: u64 = 256;
const REPEATED_LOAD_COST: u64 = 4096;
const TAG_OR_ATTRIBUTE_COST: u64 = 32;

/// libxml2 refuses entities that nest deeper.
const MAX_ENTITY_DEPTH: u32 = 1024;

pub fn too_much_added(limits: &Limits) -> String {
    let limit = show_size(limits.entity_expansion);
    exceeded(format_args!("entities and includes add more than {limit}"), "entity-expansion")
}

#[derive(Clone, Copy, Default)]
struct Cost {
    own: u64,
    /// With that of every entity that it refers to.
    whole: u64,
}

pub struct Expansion<'a> {
    limits: &'a Limits,
    pub added: u64,
    costs: HashMap<Vec<u8>, Cost>,
    loaded: HashSet<String>,
}

type TextOf<'a> = &'a dyn Fn(&[u8]) -> Option<Vec<u8>>;

impl<'a> Expansion<'a> {
    pub fn new(limits: &'a Limits) -> Self {
        Self { limits, added: 0, costs: HashMap::new(), loaded: HashSet::new() }
    }

    /// `None` if the entity is not declared.
    pub fn general_entity(&mut self, name: &[u8], text_of: TextOf) -> Option<Handled> {
        let cost = self.cost(name, text_of, 0)?;
        Some(self.afford(cost.whole).and_then(|()| self.add(cost.own)))
    }

    pub fn parameter_entity(&mut self, text: &[u8]) -> Handled {
        self.add(text.len() as u64 + NESTED_REFERENCE_COST * references(text, b'%').count() as u64)
    }

    /// Counts a loaded file. A file of a DTD is free the first time, since it adds nothing to the document.
    pub fn file(&mut self, url: &str, bytes: &[u8], of_dtd: bool) -> Handled {
        match self.loaded.insert(url.to_owned()) {
            true if of_dtd => Ok(()),
            true => self.add(bytes.len() as u64),
            false => self.add(weight(bytes) + REPEATED_LOAD_COST),
        }
    }

    fn afford(&self, bytes: u64) -> Handled {
        let fits = self.added.saturating_add(bytes) <= self.limits.entity_expansion;
        if fits { Ok(()) } else { Err(too_much_added(self.limits)) }
    }

    pub fn add(&mut self, bytes: u64) -> Handled {
        self.afford(bytes)?;
        self.added = self.added.saturating_add(bytes);
        Ok(())
    }

    fn cost(&mut self, name: &[u8], text_of: TextOf, depth: u32) -> Option<Cost> {
        if let Some(known) = self.costs.get(name) {
            return Some(*known);
        }
        let text = text_of(name).filter(|_| depth <= MAX_ENTITY_DEPTH)?;
        // This ends a loop, which libxml2 then reports.
        self.costs.insert(name.to_owned(), Cost::default());
        let (mut own, mut nested) = (weight(&text), 0u64);
        for inner in references(&text, b'&').filter(|name| !is_predefined(name)) {
            own += NESTED_REFERENCE_COST;
            nested = nested.saturating_add(self.cost(inner, text_of, depth + 1).unwrap_or_default().whole);
        }
        let cost = Cost { own, whole: own.saturating_add(nested) };
        self.costs.insert(name.to_owned(), cost);
        Some(cost)
    }
}

fn weight(text: &[u8]) -> u64 {
    let markup = text.iter().filter(|byte| matches!(byte, b'<' | b'=')).count();
    text.len() as u64 + TAG_OR_ATTRIBUTE_COST * markup as u64
}

fn is_predefined(name: &[u8]) -> bool {
    matches!(name, b"amp" | b"lt" | b"gt" | b"quot" | b"apos")
}

/// The names that are written between `opener` and a semicolon.
fn references(text: &[u8], opener: u8) -> impl Iterator<Item = &[u8]> {
    let after_openers = text.split(move |&byte| byte == opener).skip(1);
    let names = after_openers.filter_map(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b';')?]));
    names.filter(|name| !name.starts_with(b"#"))
}
