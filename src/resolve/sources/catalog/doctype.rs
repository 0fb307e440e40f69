//! Reads a catalog's DOCTYPE for its entities and attribute defaults. External parts are never loaded.

use std::collections::HashMap;
use std::rc::Rc;

use super::entities::{CatalogEntities, MAX_NESTING, too_deep};
use super::syntax::{CatalogResult, Cursor, Reference, continues_name};

/// What a catalog's DOCTYPE declares.
pub struct CatalogDoctype {
    pub entities: CatalogEntities,
    /// The texts of parameter entities by name. An external entity has none.
    parameters: HashMap<String, Option<Rc<str>>>,
    /// For an element, each declared attribute with its default.
    attributes: HashMap<String, HashMap<String, Option<String>>>,
}

impl CatalogDoctype {
    pub fn new(expansion_limit: u64) -> Self {
        Self { entities: CatalogEntities::new(expansion_limit), parameters: HashMap::new(), attributes: HashMap::new() }
    }

    /// The declared default of `attribute` on `element`. It counts as expansion, and `at` is where to report too much.
    pub fn default_value(&mut self, element: &str, attribute: &str, at: usize) -> CatalogResult<Option<String>> {
        let value = self.attributes.get(element).and_then(|declared| declared.get(attribute)?.clone());
        self.entities.charge(value.as_ref().map_or(0, String::len) as u64, at)?;
        Ok(value)
    }

    pub fn read(&mut self, text: &mut Cursor<'_>) -> CatalogResult {
        text.expect("<!DOCTYPE")?;
        text.space()?;
        text.name()?;
        if text.eat_space() && !text.rest.starts_with(['[', '>']) {
            external_id(text, false)?;
            text.eat_space();
        }
        if text.eat("[") {
            self.declarations(text, 0)?;
            text.expect("]")?;
            text.eat_space();
        }
        text.expect(">")
    }

    fn declarations(&mut self, text: &mut Cursor<'_>, nesting: usize) -> CatalogResult {
        loop {
            text.eat_space();
            match text.rest.as_bytes() {
                [] => return Ok(()),
                [b']', ..] if nesting == 0 => return Ok(()),
                [b'%', ..] => self.parameter_reference(text, nesting)?,
                [b'<', b'?', ..] => text.processing_instruction()?,
                [b'<', b'!', b'-', ..] => text.comment()?,
                _ => self.declaration(text)?,
            }
        }
    }

    fn parameter_reference(&mut self, text: &mut Cursor<'_>, nesting: usize) -> CatalogResult {
        let at = text.take(1).at;
        let name = text.name()?;
        text.expect(";")?;
        let Some(Some(replacement)) = self.parameters.get(name).cloned() else {
            return Ok(());
        };
        if nesting == MAX_NESTING {
            return Err(too_deep('%', name, at));
        }
        self.entities.charge(replacement.len() as u64, at)?;
        self.declarations(&mut Cursor::new(&replacement), nesting + 1).map_err(|error| error.moved_to(at))
    }

    fn declaration(&mut self, text: &mut Cursor<'_>) -> CatalogResult {
        let keywords = ["<!ENTITY", "<!ATTLIST", "<!ELEMENT", "<!NOTATION"];
        let Some(keyword) = keywords.into_iter().find(|keyword| text.eat(keyword)) else {
            return text.expected("a declaration such as `<!ENTITY`");
        };
        text.space()?;
        let parameter = keyword == "<!ENTITY" && text.eat("%");
        if parameter {
            text.space()?;
        }
        let name = text.name()?;
        match keyword {
            "<!ENTITY" => self.entity(name, parameter, text)?,
            "<!ATTLIST" => self.attribute_list(name, text)?,
            "<!ELEMENT" => text.space().and_then(|()| content_model(text))?,
            _ => text.space().and_then(|()| external_id(text, true))?,
        }
        text.eat_space();
        text.expect(">")
    }

    fn entity(&mut self, name: &str, parameter: bool, text: &mut Cursor<'_>) -> CatalogResult {
        text.space()?;
        let replacement = if text.at_quote() {
            Some(replacement_text(text.quoted()?)?)
        } else {
            external_id(text, false)?;
            if !parameter && text.eat_space() && text.eat("NDATA") {
                text.space()?;
                text.name()?;
            }
            None
        };
        if parameter {
            self.parameters.entry(name.to_owned()).or_insert(replacement);
        } else {
            self.entities.declare(name, replacement);
        }
        Ok(())
    }

    fn attribute_list(&mut self, element: &str, text: &mut Cursor<'_>) -> CatalogResult {
        let declared = self.attributes.entry(element.to_owned()).or_default();
        while text.eat_space() && !text.rest.starts_with('>') {
            let name = text.name()?;
            text.space()?;
            attribute_type(text)?;
            text.space()?;
            let mut default = None;
            if !text.eat("#REQUIRED") && !text.eat("#IMPLIED") {
                if text.eat("#FIXED") {
                    text.space()?;
                }
                default = Some(self.entities.attribute_value(text.quoted()?, false)?);
            }
            declared.entry(name.to_owned()).or_insert(default);
        }
        Ok(())
    }
}

/// The text that an entity stands for. Character references are replaced now, and entity references when it is used.
fn replacement_text(mut literal: Cursor<'_>) -> CatalogResult<Rc<str>> {
    let mut text = String::new();
    loop {
        text.push_str(literal.take_while(|character| !matches!(character, '&' | '%')));
        match literal.rest.chars().next() {
            None => return Ok(text.into()),
            Some('%') => return literal.error("an entity's value cannot hold `%`; write it as `&#37;`"),
            Some(_) => match literal.reference()? {
                Reference::Character(character) => text.push(character),
                Reference::Entity(name) => text.extend(["&", name, ";"]),
            },
        }
    }
}

fn external_id(text: &mut Cursor<'_>, public_is_enough: bool) -> CatalogResult {
    if text.eat("PUBLIC") {
        text.space()?;
        let mut id = text.quoted()?;
        id.take_while(|c| c.is_ascii_alphanumeric() || " \n-'()+,./:=?;!*#@$_%".contains(c));
        if !id.rest.is_empty() {
            return id.expected("a character of a public identifier");
        }
        if public_is_enough && text.rest.trim_start().starts_with('>') {
            return Ok(());
        }
    } else if !text.eat("SYSTEM") {
        return text.expected("`SYSTEM` or `PUBLIC`");
    }
    text.space()?;
    text.quoted().map(drop)
}

fn attribute_type(text: &mut Cursor<'_>) -> CatalogResult {
    if text.eat("NOTATION") {
        text.space()?;
    } else if !text.rest.starts_with('(') {
        let types = ["CDATA", "IDREFS", "IDREF", "ID", "ENTITY", "ENTITIES", "NMTOKENS", "NMTOKEN"];
        return if types.iter().any(|word| text.eat(word)) { Ok(()) } else { text.expected("a type such as `CDATA`") };
    }
    text.expect("(")?;
    loop {
        text.eat_space();
        if text.take_while(continues_name).is_empty() {
            return text.expected("a name");
        }
        text.eat_space();
        if !text.eat("|") {
            return text.expect(")");
        }
    }
}

fn content_model(text: &mut Cursor<'_>) -> CatalogResult {
    if text.eat("EMPTY") || text.eat("ANY") {
        return Ok(());
    }
    text.expect("(")?;
    text.eat_space();
    if text.eat("#PCDATA") { mixed_content(text) } else { element_content(text) }
}

fn mixed_content(text: &mut Cursor<'_>) -> CatalogResult {
    text.eat_space();
    if text.eat(")*") || text.eat(")") {
        return Ok(());
    }
    while text.eat("|") {
        text.eat_space();
        text.name()?;
        text.eat_space();
    }
    text.expect(")*")
}

fn element_content(text: &mut Cursor<'_>) -> CatalogResult {
    let eat_repetition = |text: &mut Cursor<'_>| text.eat("?") || text.eat("*") || text.eat("+");
    // The separator of each open group, once it has shown one.
    let mut groups: Vec<Option<&str>> = vec![None];
    loop {
        text.eat_space();
        if text.eat("(") {
            groups.push(None);
            continue;
        }
        text.name()?;
        loop {
            eat_repetition(text);
            let Some(separator) = groups.last_mut() else {
                return Ok(());
            };
            text.eat_space();
            if !text.eat(")") {
                break text.expect(separator.get_or_insert(if text.rest.starts_with('|') { "|" } else { "," }))?;
            }
            groups.pop();
        }
    }
}
