//! The productions of XML 1.0 that `quick-xml` leaves to its caller.

use std::fmt::Display;

use collectionfs_common::error::Error;
use collectionfs_common::text::one_line;
use collectionfs_common::text::xml_chars::{is_name_char, is_name_start, is_space, is_xml_char};

/// An error at a byte offset of the text being read.
#[derive(Debug)]
pub struct SyntaxError {
    pub at: usize,
    pub error: Error,
}

pub type CatalogResult<T = ()> = Result<T, SyntaxError>;

impl SyntaxError {
    pub fn invalid(at: usize, message: impl Display) -> Self {
        Self { at, error: Error::invalid(one_line(&message.to_string())) }
    }

    /// An entity's text has no position in the file, so its errors are reported at the reference.
    pub fn moved_to(self, at: usize) -> Self {
        Self { at, ..self }
    }
}

/// A catalog is read without namespaces, so a colon is a letter like any other.
fn starts_name(character: char) -> bool {
    character == ':' || is_name_start(character)
}

pub fn continues_name(character: char) -> bool {
    character == ':' || is_name_char(character)
}

/// What `&...;` refers to.
pub enum Reference<'a> {
    Character(char),
    Entity(&'a str),
}

/// The unread `rest` of a text, and its byte offset `at` in the whole, for errors.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub rest: &'a str,
    pub at: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, at: 0 }
    }

    pub fn error<T>(&self, message: impl Display) -> CatalogResult<T> {
        Err(SyntaxError::invalid(self.at, message))
    }

    pub fn expected<T>(&self, what: impl Display) -> CatalogResult<T> {
        match self.rest.chars().next() {
            Some(found) => self.error(format_args!("expected {what}, but found `{found}`")),
            None => self.error(format_args!("expected {what}")),
        }
    }

    /// Splits off the next `length` bytes.
    pub fn take(&mut self, length: usize) -> Self {
        let (taken, rest) = self.rest.split_at(self.rest.floor_char_boundary(length));
        let taken = Self { rest: taken, at: self.at };
        *self = Self { rest, at: self.at + taken.rest.len() };
        taken
    }

    pub fn take_while(&mut self, holds: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|character| !holds(character)).unwrap_or(self.rest.len())).rest
    }

    /// What comes before `end`, which is skipped.
    fn take_until(&mut self, end: &str) -> CatalogResult<Self> {
        let Some(length) = self.rest.find(end) else {
            return self.error(format_args!("the closing `{end}` is missing"));
        };
        let taken = self.take(length);
        self.take(end.len());
        Ok(taken)
    }

    /// Skips `word` if it is next, and returns whether it was.
    pub fn eat(&mut self, word: &str) -> bool {
        let found = self.rest.starts_with(word);
        if found {
            self.take(word.len());
        }
        found
    }

    pub fn expect(&mut self, word: &str) -> CatalogResult {
        if self.eat(word) { Ok(()) } else { self.expected(format_args!("`{word}`")) }
    }

    pub fn eat_space(&mut self) -> bool {
        !self.take_while(is_space).is_empty()
    }

    /// Skips white space, of which there must be some.
    pub fn space(&mut self) -> CatalogResult {
        if self.eat_space() { Ok(()) } else { self.expected("a space") }
    }

    pub fn name(&mut self) -> CatalogResult<&'a str> {
        if self.rest.starts_with(starts_name) { Ok(self.take_while(continues_name)) } else { self.expected("a name") }
    }

    pub fn at_quote(&self) -> bool {
        self.rest.starts_with(['"', '\''])
    }

    pub fn quoted(&mut self) -> CatalogResult<Self> {
        if !self.at_quote() {
            return self.expected("a value in straight quotes");
        }
        let quote = self.take(1).rest;
        self.take_until(quote)
    }

    /// The name and raw value of a tag's next attribute, if it has one more.
    pub fn attribute(&mut self) -> CatalogResult<Option<(&'a str, Self)>> {
        let spaced = self.eat_space();
        if matches!(self.rest, ">" | "/>" | "?>") {
            return Ok(None);
        }
        if !spaced {
            return self.expected("a space");
        }
        let name = self.name()?;
        self.eat_space();
        self.expect("=")?;
        self.eat_space();
        Ok(Some((name, self.quoted()?)))
    }

    /// Reads from `&` to `;`.
    pub fn reference(&mut self) -> CatalogResult<Reference<'a>> {
        let start = *self;
        self.expect("&")?;
        let radix = [("#x", 16), ("#", 10)].into_iter().find(|(mark, _)| self.eat(mark));
        let word = self.take_while(continues_name);
        if !self.eat(";") || radix.is_none() && !word.starts_with(starts_name) {
            return start.error("this `&` starts no reference; write a literal `&` as `&amp;`");
        }
        let Some((mark, radix)) = radix else {
            return Ok(Reference::Entity(word));
        };
        match u32::from_str_radix(word, radix).ok().and_then(char::from_u32) {
            Some(character) if is_xml_char(character) => Ok(Reference::Character(character)),
            _ => start.error(format_args!("`&{mark}{word};` is not a character that XML allows")),
        }
    }

    pub fn comment(&mut self) -> CatalogResult {
        self.expect("<!--")?;
        self.take_until("--")?;
        if self.eat(">") { Ok(()) } else { self.error("a comment cannot hold `--`") }
    }

    pub fn processing_instruction(&mut self) -> CatalogResult {
        let start = *self;
        self.expect("<?")?;
        if self.name()?.eq_ignore_ascii_case("xml") {
            return start.error("the XML declaration must be in lower case, with nothing before it, not even a space");
        }
        if !self.eat("?>") {
            self.space()?;
            self.take_until("?>")?;
        }
        Ok(())
    }

    /// Reads the XML declaration, if there is one, and returns the encoding that it names.
    pub fn xml_declaration(&mut self) -> CatalogResult<Option<&'a str>> {
        if !self.rest.strip_prefix("<?xml").is_some_and(|rest| rest.starts_with(is_space)) {
            return Ok(None);
        }
        let mut declaration = self.take(self.rest.find("?>").map_or(self.rest.len(), |end| end + 2));
        declaration.expect("<?xml")?;
        let (mut allowed, mut encoding): (&[&str], _) = (&["version"], None);
        while let Some((name, value)) = declaration.attribute()? {
            let is_number = |minor: &str| !minor.is_empty() && minor.bytes().all(|byte| byte.is_ascii_digit());
            let is_label = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            allowed = match name {
                _ if !allowed.contains(&name) => return value.error(format_args!("`{name}` is out of place here")),
                "version" if value.rest.strip_prefix("1.").is_some_and(is_number) => &["encoding", "standalone"],
                "encoding" if value.rest.starts_with(char::is_alphabetic) && value.rest.chars().all(is_label) => {
                    encoding = Some(value.rest);
                    &["standalone"]
                }
                "standalone" if matches!(value.rest, "yes" | "no") => &[],
                _ => return value.error(format_args!("`{}` is not a valid `{name}`", value.rest)),
            };
        }
        if allowed == ["version"] {
            return declaration.expected("`version`");
        }
        declaration.expect("?>").map(|()| encoding)
    }
}
