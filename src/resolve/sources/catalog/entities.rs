//! A catalog's entities, and the bound on what they may expand to.

use std::collections::HashMap;
use std::rc::Rc;

use collectionfs_common::error::Error;
use collectionfs_common::limits::{exceeded, show_size};
use collectionfs_common::text::xml_chars::is_space;
use quick_xml::escape::resolve_xml_entity;

use super::syntax::{CatalogResult, Cursor, Reference, SyntaxError, continues_name};

/// How deep entities may nest. It keeps their expansion from overflowing the stack.
pub const MAX_NESTING: usize = 40;

/// What an entity expands to, counting the entities in it.
#[derive(Clone, Copy, Default)]
struct EntitySize {
    bytes: u64,
    nesting: usize,
}

/// The general entities that a catalog declares, and how much they have added to it.
pub struct CatalogEntities {
    /// Replacement texts by name. An external entity has none.
    texts: HashMap<String, Option<Rc<str>>>,
    /// The expanded size of each entity that has been measured.
    sizes: HashMap<String, EntitySize>,
    added: u64,
    limit: u64,
}

impl CatalogEntities {
    pub fn new(limit: u64) -> Self {
        Self { texts: HashMap::new(), sizes: HashMap::new(), added: 0, limit }
    }

    /// The first declaration of a name binds it.
    pub fn declare(&mut self, name: &str, text: Option<Rc<str>>) {
        if resolve_xml_entity(name).is_none() {
            self.texts.entry(name.to_owned()).or_insert(text);
        }
    }

    /// Counts bytes that an entity or a default adds to the catalog, and fails past `entity-expansion`.
    pub fn charge(&mut self, bytes: u64, at: usize) -> CatalogResult {
        self.added = self.added.saturating_add(bytes);
        if self.added <= self.limit {
            return Ok(());
        }
        let what = format_args!("entities expand to more than {}", show_size(self.limit));
        Err(SyntaxError { at, error: Error::unavailable(exceeded(what, "entity-expansion")) })
    }

    /// The text of the entity that is referred to `at` an offset. A reference that is not `nested` in another entity is
    /// first charged for its whole expansion, so an entity bomb is refused before it is expanded.
    pub fn text(&mut self, name: &str, at: usize, nested: bool) -> CatalogResult<Rc<str>> {
        let error = match self.texts.get(name).cloned() {
            Some(Some(text)) if nested => return Ok(text),
            Some(Some(text)) => {
                let size = self.expanded_size(name, 0).ok_or_else(|| too_deep('&', name, at))?;
                return self.charge(size.bytes, at).map(|()| text);
            }
            Some(None) => "is external, and a catalog loads no other file",
            None => "is not declared",
        };
        let fix = format!("give its text in the catalog's DOCTYPE, as in <!ENTITY {name} \"...\">");
        Err(SyntaxError::invalid(at, format_args!("the entity `&{name};` {error}; {fix}")))
    }

    /// Measures an entity that is `above` levels deep in others. `None` if it nests too deep, as one that contains
    /// itself does.
    fn expanded_size(&mut self, name: &str, above: usize) -> Option<EntitySize> {
        let Some(Some(text)) = self.texts.get(name).cloned() else {
            return Some(EntitySize::default());
        };
        let known = self.sizes.get(name).copied();
        if above + known.map_or(1, |size| size.nesting) > MAX_NESTING {
            return None;
        }
        if known.is_some() {
            return known;
        }
        let mut size = EntitySize { bytes: text.len() as u64, nesting: 1 };
        for after in text.split('&').skip(1) {
            let inner = self.expanded_size(Cursor::new(after).take_while(continues_name), above + 1)?;
            size.bytes = size.bytes.saturating_add(inner.bytes);
            size.nesting = size.nesting.max(inner.nesting + 1);
        }
        self.sizes.insert(name.to_owned(), size);
        Some(size)
    }

    /// An attribute's value, with its references replaced and its white space made spaces.
    pub fn attribute_value(&mut self, raw: Cursor<'_>, nested: bool) -> CatalogResult<String> {
        let mut value = String::with_capacity(raw.rest.len());
        self.append_value(raw, nested, &mut value).map(|()| value)
    }

    fn append_value(&mut self, mut raw: Cursor<'_>, nested: bool, value: &mut String) -> CatalogResult {
        while let Some(next) = raw.rest.chars().next() {
            let at = raw.at;
            match next {
                '<' => return raw.error("an attribute's value cannot hold `<`; write it as `&lt;`"),
                '&' => match raw.reference()? {
                    Reference::Character(character) => value.push(character),
                    Reference::Entity(name) => match resolve_xml_entity(name) {
                        Some(text) => value.push_str(text),
                        None => {
                            let text = self.text(name, at, nested)?;
                            self.append_value(Cursor::new(&text), true, value).map_err(|error| error.moved_to(at))?;
                        }
                    },
                },
                _ if is_space(next) => value.extend(raw.take_while(is_space).chars().map(|_| ' ')),
                _ => value.push_str(raw.take_while(|c| !matches!(c, '<' | '&') && !is_space(c))),
            }
        }
        Ok(())
    }
}

pub fn too_deep(sign: char, name: &str, at: usize) -> SyntaxError {
    let error = format_args!("contains itself, or nests more than {MAX_NESTING} entities deep");
    SyntaxError::invalid(at, format_args!("the entity `{sign}{name};` {error}"))
}
