//! Checks that a text is well-formed XML, and reports its elements with entities expanded.

use std::borrow::Cow;
use std::collections::BTreeMap;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::{Limits, too_deep};
use collectionfs_common::text::xml_chars::is_xml_char;
use collectionfs_common::text::{Charset, line_and_column, normalized};
use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use super::doctype::CatalogDoctype;
use super::syntax::{CatalogResult, Cursor, Reference, SyntaxError};

/// A start tag.
pub struct CatalogElement<'a> {
    pub name: &'a str,
    /// How many elements enclose this one.
    pub depth: usize,
    pub at: usize,
    /// The attributes that the tag itself has.
    given: BTreeMap<&'a str, String>,
    doctype: &'a mut CatalogDoctype,
}

impl CatalogElement<'_> {
    /// Takes an attribute's value, or else its default.
    pub fn take(&mut self, attribute: &str) -> CatalogResult<Option<String>> {
        match self.given.remove(attribute) {
            None => self.doctype.default_value(self.name, attribute, self.at),
            given => Ok(given),
        }
    }
}

type Visitor<'a> = dyn FnMut(CatalogElement<'_>) -> CatalogResult + 'a;

/// Shows `visit` each element. An error starts with `place`, the line and the column.
///
/// `charset` is what a server says of the bytes. It counts only if they say nothing themselves.
pub fn read(bytes: &[u8], charset: Option<&str>, place: &str, limits: &Limits, visit: &mut Visitor<'_>) -> Result<()> {
    let located = |text: &str, error: SyntaxError| {
        let (line, column) = line_and_column(text, error.at);
        error.error.at(format_args!("{place}:{line}:{column}"))
    };
    let text = decode(bytes, charset).map_err(|(text, error)| located(&text, error))?;
    let mut document = CatalogReader { doctype: CatalogDoctype::new(limits.entity_expansion), depth: 0, limits, visit };
    document.read(Cursor::new(&text)).map_err(|error| located(&text, error))
}

/// A catalog's text. An error comes with the text that its offset counts in, so that a line and column can be given.
fn decode<'a>(bytes: &'a [u8], served_as: Option<&str>) -> Result<Cow<'a, str>, (String, SyntaxError)> {
    let charset = match Charset::evident(bytes) {
        Some(marked) => marked,
        None => {
            let head = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]);
            let declared = declared_charset(&head).map_err(|error| (head.to_string(), error))?;
            let served = || served_as.filter(|_| str::from_utf8(bytes).is_err()).and_then(Charset::labelled_inside);
            declared.or_else(served).unwrap_or(Charset::UTF_8)
        }
    };
    charset.decode(bytes).map(normalized).map_err(|before| {
        let before = normalized(before.into()).into_owned();
        let fix =
            "save the catalog as UTF-8, or name its encoding, as in <?xml version=\"1.0\" encoding=\"windows-1252\"?>";
        let error = SyntaxError::invalid(before.len(), format_args!("these bytes are not {}; {fix}", charset.name()));
        (before, error)
    })
}

fn declared_charset(head: &str) -> CatalogResult<Option<Charset>> {
    let unknown =
        |label| SyntaxError::invalid(0, format_args!("the encoding `{label}` is unknown; save the catalog as UTF-8"));
    // A faulty declaration is reported later, with the whole text at hand.
    let label = Cursor::new(head).xml_declaration().ok().flatten();
    label.map(|label| Charset::labelled_inside(label).ok_or_else(|| unknown(label))).transpose()
}

/// The state of one pass over a catalog.
struct CatalogReader<'a, 'b> {
    doctype: CatalogDoctype,
    depth: usize,
    limits: &'a Limits,
    visit: &'a mut Visitor<'b>,
}

impl CatalogReader<'_, '_> {
    fn read(&mut self, mut text: Cursor<'_>) -> CatalogResult {
        if let Some((at, character)) = text.rest.char_indices().find(|(_, character)| !is_xml_char(*character)) {
            return Err(SyntaxError::invalid(
                at,
                format_args!("XML forbids the character U+{:04X}", u32::from(character)),
            ));
        }
        text.xml_declaration()?;
        skip_miscellany(&mut text)?;
        if text.rest.starts_with("<!DOCTYPE") {
            self.doctype.read(&mut text)?;
            skip_miscellany(&mut text)?;
        }
        if !text.rest.starts_with('<') || text.rest.starts_with("<!") {
            return text.expected("a catalog, as in <collection><doc href=\"a.xml\"/></collection>");
        }
        self.content(&mut text, false)?;
        skip_miscellany(&mut text)?;
        if text.rest.is_empty() { Ok(()) } else { text.expected("nothing after the root element") }
    }

    /// Reads the root element, or the whole text of an entity.
    fn content(&mut self, text: &mut Cursor<'_>, in_entity: bool) -> CatalogResult {
        // `quick-xml` would skip this character without counting it.
        text.take_while(|character| character == '\u{feff}');
        let (start, outer_depth) = (text.at, self.depth);
        let mut reader = Reader::from_str(text.rest);
        reader.config_mut().allow_dangling_amp = true;
        loop {
            let event = reader.read_event().map_err(|error| text_error(text.at, &error))?;
            let mut markup = text.take(start + reader.buffer_position() as usize - text.at);
            match event {
                Event::Start(_) => {
                    self.start_tag(markup, in_entity)?;
                    self.depth += 1;
                }
                Event::Empty(_) => self.start_tag(markup, in_entity)?,
                Event::End(_) => self.depth -= 1,
                Event::Text(_) | Event::GeneralRef(_) if markup.rest.starts_with('&') => {
                    self.reference(markup, in_entity)?;
                }
                Event::Text(_) | Event::GeneralRef(_) if markup.rest.contains("]]>") => {
                    return markup.error("text cannot hold `]]>`; write it as `]]&gt;`");
                }
                Event::Text(_) | Event::GeneralRef(_) | Event::CData(_) => {}
                Event::Comment(_) => markup.comment()?,
                Event::PI(_) | Event::Decl(_) => markup.processing_instruction()?,
                Event::DocType(_) => return markup.error("the DOCTYPE must come before the root element"),
                Event::Eof if self.depth == outer_depth => return Ok(()),
                Event::Eof => return text.error("the text ends before its elements are closed"),
            }
            if self.depth == 0 {
                return Ok(());
            }
        }
    }

    fn start_tag(&mut self, mut tag: Cursor<'_>, in_entity: bool) -> CatalogResult {
        let at = tag.take(1).at;
        if self.depth as u64 >= self.limits.element_depth {
            return Err(SyntaxError { at, error: Error::unavailable(too_deep("elements", self.limits)) });
        }
        let name = tag.name()?;
        let mut given = BTreeMap::new();
        while let Some((attribute, raw)) = tag.attribute()? {
            if given.insert(attribute, self.doctype.entities.attribute_value(raw, in_entity)?).is_some() {
                return raw.error(format_args!("the attribute `{attribute}` is given twice"));
            }
        }
        (self.visit)(CatalogElement { name, depth: self.depth, at, given, doctype: &mut self.doctype })
    }

    fn reference(&mut self, mut markup: Cursor<'_>, in_entity: bool) -> CatalogResult {
        let at = markup.at;
        match markup.reference()? {
            Reference::Entity(name) if resolve_xml_entity(name).is_none() => {
                let text = self.doctype.entities.text(name, at, in_entity)?;
                self.content(&mut Cursor::new(&text), true).map_err(|error| error.moved_to(at))
            }
            _ => Ok(()),
        }
    }
}

fn text_error(at: usize, error: &quick_xml::Error) -> SyntaxError {
    match error {
        quick_xml::Error::Syntax(error) => SyntaxError::invalid(at, error),
        quick_xml::Error::IllFormed(error) => SyntaxError::invalid(at, error),
        other => SyntaxError::invalid(at, other),
    }
}

/// Skips white space, comments and processing instructions.
fn skip_miscellany(text: &mut Cursor<'_>) -> CatalogResult {
    loop {
        text.eat_space();
        match text.rest.as_bytes() {
            [b'<', b'?', ..] => text.processing_instruction()?,
            [b'<', b'!', b'-', ..] => text.comment()?,
            _ => return Ok(()),
        }
    }
}
