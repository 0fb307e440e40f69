//! A whole file, and what a grammar holds.

use super::lexer::{Parsed, Token};
use super::parser::Parser;
use crate::document::Element;

pub const BRACES: [&str; 2] = ["{", "}"];

impl Parser {
    pub fn file(mut self) -> Parsed<Element> {
        self.declarations()?;
        let mut root = if self.is_at_grammar() {
            self.element("grammar").with_children(self.components(true)?)
        } else {
            match <[Element; 1]>::try_from(self.pattern()?) {
                Ok([pattern]) => pattern,
                Err(_) => return self.fail("a pattern that is the whole file cannot have annotations beside it"),
            }
        };
        if *self.peek() != Token::End {
            return self.expected("the end of the file");
        }
        let declared = self.namespaces.into_iter().filter_map(|(prefix, namespace)| Some((prefix, namespace?)));
        root.declarations =
            declared.filter(|(prefix, namespace)| !prefix.is_empty() && !namespace.is_empty()).collect();
        Ok(root)
    }

    /// Whether what follows any annotations is a grammar's content, and not a pattern.
    fn is_at_grammar(&self) -> bool {
        let distance = self.length_of_annotations();
        let (first, second) = (self.ahead(distance), self.ahead(distance + 1));
        *first == Token::End
            || ["start", "div", "include"].iter().any(|word| first.is(word))
            || ["=", "|=", "&=", "["].iter().any(|operator| second.is(operator))
    }

    pub fn components(&mut self, may_include: bool) -> Parsed<Vec<Element>> {
        let mut components = Vec::new();
        while *self.peek() != Token::End && !self.peek().is("}") {
            if matches!(self.peek(), Token::Identifier(_) | Token::Prefixed(..)) && self.ahead(1).is("[") {
                components.push(self.annotation()?);
            } else {
                let annotations = self.annotations()?;
                components.extend(annotations.apply(vec![self.component(may_include)?]));
            }
        }
        Ok(components)
    }

    fn component(&mut self, may_include: bool) -> Parsed<Element> {
        let definition = match self.peek() {
            Token::Keyword("start") => self.element("start"),
            Token::Identifier(name) => self.element("define").with("name", name.clone()),
            Token::Keyword("div") => {
                let div = self.element("div");
                self.advance();
                return Ok(div.with_children(self.within(BRACES, |parser| parser.components(may_include))?));
            }
            Token::Keyword("include") if may_include => {
                let include = self.reference("include")?;
                if !self.peek().is("{") {
                    return Ok(include);
                }
                return Ok(include.with_children(self.within(BRACES, |parser| parser.components(false))?));
            }
            Token::Keyword(word) if self.ahead(1).is("=") => {
                return self.fail(format!("`{word}` is a keyword; as the name of a definition, write `\\{word}`"));
            }
            _ => return self.expected("a definition"),
        };
        self.advance();
        let combine = match self.peek() {
            Token::Operator("=") => None,
            Token::Operator("|=") => Some("choice".to_owned()),
            Token::Operator("&=") => Some("interleave".to_owned()),
            _ => return self.expected("`=`, `|=` or `&=`"),
        };
        self.advance();
        Ok(definition.with("combine", combine).with_children(self.pattern()?))
    }

    /// `include` or `external`, with its URI and the namespace that it hands down.
    pub fn reference(&mut self, local: &str) -> Parsed<Element> {
        let element = self.element(local);
        self.advance();
        let href = self.literal()?;
        let prefix = if self.eat("inherit") { self.expect("=").and_then(|()| self.word())? } else { String::new() };
        Ok(element.with("href", href).with("ns", self.namespace(&prefix)?))
    }
}
