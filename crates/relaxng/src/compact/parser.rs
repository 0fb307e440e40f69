//! The parser's state: the tokens that are left, and the prefixes that the file declares.

use std::collections::BTreeMap;

use super::lexer::{Parsed, Token};
use crate::chars::XML_NAMESPACE;
use crate::datatypes::{XSD_LIBRARY, check_library};
use crate::document::{Element, MAX_NESTING, NAMESPACE, Node, Position, QName};

/// A namespace, or `None` for the one that the file inherits.
pub type Namespace = Option<String>;

pub struct Parser {
    tokens: Vec<(Token, Position)>,
    index: usize,
    depth: usize,
    /// The default namespace has the empty prefix.
    pub namespaces: BTreeMap<String, Namespace>,
    libraries: BTreeMap<String, String>,
}

impl Parser {
    pub fn new(tokens: Vec<(Token, Position)>) -> Self {
        Self { tokens, index: 0, depth: 0, namespaces: BTreeMap::new(), libraries: BTreeMap::new() }
    }

    pub fn ahead(&self, distance: usize) -> &Token {
        self.tokens.get(self.index + distance).map_or(&Token::End, |(token, _)| token)
    }

    pub fn peek(&self) -> &Token {
        self.ahead(0)
    }

    pub fn position(&self) -> Position {
        self.tokens.get(self.index).or(self.tokens.last()).map_or((1, 1), |(_, position)| *position)
    }

    pub fn advance(&mut self) {
        self.index += 1;
    }

    pub fn eat(&mut self, text: &str) -> bool {
        let is_next = self.peek().is(text);
        self.index += usize::from(is_next);
        is_next
    }

    pub fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.eat(text) { Ok(()) } else { self.expected(&format!("`{text}`")) }
    }

    pub fn expected<T>(&self, wanted: &str) -> Parsed<T> {
        self.fail(format!("expected {wanted}, but found {}", self.peek()))
    }

    pub fn fail<T>(&self, message: impl Into<String>) -> Parsed<T> {
        Err((self.position(), message.into()))
    }

    /// Parses what stands between two brackets.
    pub fn within<T>(&mut self, [open, close]: [&str; 2], parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == MAX_NESTING {
            return self.fail(format!("the brackets are nested more than {MAX_NESTING} deep"));
        }
        self.expect(open)?;
        self.depth += 1;
        let inside = parse(self)?;
        self.depth -= 1;
        self.expect(close).map(|()| inside)
    }

    /// An identifier or a keyword.
    pub fn word(&mut self) -> Parsed<String> {
        let word = match self.peek() {
            Token::Identifier(name) => name.clone(),
            Token::Keyword(word) => (*word).to_owned(),
            _ => return self.expected("a name"),
        };
        self.advance();
        Ok(word)
    }

    pub fn literal(&mut self) -> Parsed<String> {
        let mut text = String::new();
        loop {
            let Token::Literal(part) = self.peek() else { return self.expected("a literal in quotes") };
            text += part;
            self.advance();
            if !self.eat("~") {
                return Ok(text);
            }
        }
    }

    pub fn namespace(&self, prefix: &str) -> Parsed<Namespace> {
        match (self.namespaces.get(prefix), prefix) {
            (Some(namespace), _) => Ok(namespace.clone()),
            (None, "") => Ok(None),
            (None, "xml") => Ok(Some(XML_NAMESPACE.to_owned())),
            (None, _) => self.fail(format!("the prefix `{prefix}` is not declared")),
        }
    }

    pub fn library(&self, prefix: &str) -> Parsed<String> {
        match (self.libraries.get(prefix), prefix) {
            (Some(library), _) => Ok(library.clone()),
            (None, "xsd") => Ok(XSD_LIBRARY.to_owned()),
            (None, _) => self.fail(format!("the prefix `{prefix}` is not declared with `datatypes`")),
        }
    }

    /// An element of the XML syntax that starts at the next token.
    pub fn element(&self, local: &str) -> Element {
        rng_element(local, self.position())
    }

    pub fn declarations(&mut self) -> Parsed<()> {
        loop {
            let position = self.position();
            let declared = if self.eat("datatypes") {
                let prefix = self.word()?;
                self.expect("=")?;
                let library = self.literal()?;
                self.declare_library(prefix, library)
            } else if self.peek().is("default") || self.peek().is("namespace") {
                let mut prefixes = Vec::from_iter(self.eat("default").then(String::new));
                self.expect("namespace")?;
                if prefixes.is_empty() || !self.peek().is("=") {
                    prefixes.push(self.word()?);
                }
                self.expect("=")?;
                let namespace = if self.eat("inherit") { None } else { Some(self.literal()?) };
                prefixes.into_iter().try_for_each(|prefix| self.declare_namespace(prefix, namespace.clone()))
            } else {
                return Ok(());
            };
            declared.map_err(|why| (position, why))?;
        }
    }

    fn declare_library(&mut self, prefix: String, library: String) -> Result<(), String> {
        check_library(&library)?;
        if prefix == "xsd" && library != XSD_LIBRARY {
            return Err(format!("the prefix `xsd` can only stand for `{XSD_LIBRARY}`"));
        }
        let twice = format!("the prefix `{prefix}` is declared twice");
        self.libraries.insert(prefix, library).map_or(Ok(()), |_| Err(twice))
    }

    fn declare_namespace(&mut self, prefix: String, namespace: Namespace) -> Result<(), String> {
        if prefix == "xmlns" {
            return Err("the prefix `xmlns` cannot be declared".to_owned());
        } else if (prefix == "xml") != (namespace.as_deref() == Some(XML_NAMESPACE)) {
            return Err(format!("the prefix `xml` and the namespace `{XML_NAMESPACE}` go only with each other"));
        }
        let what = if prefix.is_empty() { "default namespace".to_owned() } else { format!("prefix `{prefix}`") };
        self.namespaces.insert(prefix, namespace).map_or(Ok(()), |_| Err(format!("the {what} is declared twice")))
    }
}

pub fn rng_element(local: &str, position: Position) -> Element {
    let name = QName { prefix: String::new(), local: local.to_owned(), namespace: NAMESPACE.to_owned() };
    Element { name, position, ..Element::default() }
}

impl Element {
    pub(super) fn with(mut self, attribute: &str, value: impl Into<Option<String>>) -> Self {
        let name = || QName { local: attribute.to_owned(), ..QName::default() };
        self.attributes.extend(value.into().map(|value| (name(), value)));
        self
    }

    pub(super) fn with_children(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children.into_iter().map(Node::Element));
        self
    }

    pub(super) fn with_text(mut self, text: String) -> Self {
        self.children.push(Node::Text(text));
        self
    }
}
