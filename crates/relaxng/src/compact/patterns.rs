//! Patterns and name classes.

use super::annotations::Annotated;
use super::grammar::BRACES;
use super::lexer::{Parsed, Token};
use super::parser::{Parser, rng_element};
use crate::document::Element;

const PARENTHESES: [&str; 2] = ["(", ")"];
const BINARY_OPERATORS: [(&str, &str); 3] = [("|", "choice"), (",", "group"), ("&", "interleave")];
const POSTFIX_OPERATORS: [(&str, &str); 3] = [("?", "optional"), ("*", "zeroOrMore"), ("+", "oneOrMore")];
const LONE_EXCEPT: &str = "`-` needs parentheses around it and its operands here";

impl Parser {
    /// The entry of `table` whose operator is the next token.
    fn next_of(&self, table: &[(&'static str, &'static str)]) -> Option<(&'static str, &'static str)> {
        table.iter().copied().find(|(operator, _)| self.peek().is(operator))
    }

    pub fn pattern(&mut self) -> Parsed<Annotated> {
        let position = self.position();
        let is_bare = !self.is_at_parenthesis();
        let mut first = self.primary()?;
        if is_bare && self.peek().is("-") && first.first().is_some_and(|data| data.name.local == "data") {
            let except = self.element("except");
            self.advance();
            let data = first.remove(0).with_children([except.with_children(self.primary()?)]);
            return self.finish_except(data);
        }
        let mut operands = self.repeated(first)?;
        let Some((operator, local)) = self.next_of(&BINARY_OPERATORS) else { return Ok(operands) };
        while self.eat(operator) {
            let operand = self.primary()?;
            operands.extend(self.repeated(operand)?);
        }
        if let Some((other, _)) = self.next_of(&BINARY_OPERATORS) {
            return self.fail(format!("`{operator}` and `{other}` cannot be mixed without parentheses"));
        }
        Ok(vec![rng_element(local, position).with_children(operands)])
    }

    /// Whether a parenthesis is next, after any annotations.
    fn is_at_parenthesis(&self) -> bool {
        self.ahead(self.length_of_annotations()).is("(")
    }

    fn finish_except(&mut self, element: Element) -> Parsed<Annotated> {
        let annotated = self.following_annotations(vec![element])?;
        let goes_on =
            self.peek().is("-") || self.next_of(&BINARY_OPERATORS).or(self.next_of(&POSTFIX_OPERATORS)).is_some();
        if goes_on { self.fail(LONE_EXCEPT) } else { Ok(annotated) }
    }

    fn repeated(&mut self, primary: Annotated) -> Parsed<Annotated> {
        let position = primary.first().map_or(self.position(), |element| element.position);
        let mut particle = self.following_annotations(primary)?;
        if let Some((_, local)) = self.next_of(&POSTFIX_OPERATORS) {
            self.advance();
            particle = self.following_annotations(vec![rng_element(local, position).with_children(particle)])?;
        }
        if self.peek().is("-") { self.fail(LONE_EXCEPT) } else { Ok(particle) }
    }

    /// Parses a pattern that has no operator outside brackets, with the annotations before it.
    fn primary(&mut self) -> Parsed<Annotated> {
        let annotations = self.annotations()?;
        let primary = if self.peek().is("(") { self.within(PARENTHESES, Self::pattern)? } else { vec![self.bare()?] };
        Ok(annotations.apply(primary))
    }

    fn bare(&mut self) -> Parsed<Element> {
        let position = self.position();
        match self.peek().clone() {
            Token::Keyword(word @ ("element" | "attribute" | "list" | "mixed")) => {
                self.advance();
                let name = if matches!(word, "list" | "mixed") { Vec::new() } else { self.name_class(word)? };
                Ok(rng_element(word, position).with_children(name).with_children(self.within(BRACES, Self::pattern)?))
            }
            Token::Keyword("grammar") => {
                self.advance();
                Ok(rng_element("grammar", position)
                    .with_children(self.within(BRACES, |parser| parser.components(true))?))
            }
            _ => self.leaf(),
        }
    }

    fn leaf(&mut self) -> Parsed<Element> {
        let leaf = match self.peek().clone() {
            Token::Keyword(word @ ("empty" | "text" | "notAllowed")) => self.element(word),
            Token::Identifier(name) => self.element("ref").with("name", name),
            Token::Keyword("parent") => {
                self.advance();
                let Token::Identifier(name) = self.peek() else { return self.expected("the name of a definition") };
                self.element("parentRef").with("name", name.clone())
            }
            Token::Keyword("external") => return self.reference("externalRef"),
            Token::Keyword(name @ ("string" | "token")) => return self.typed(String::new(), name.to_owned()),
            Token::Prefixed(prefix, name) => return self.typed(self.library(&prefix)?, name),
            Token::Literal(_) => return Ok(self.element("value").with_text(self.literal()?)),
            _ => return self.expected("a pattern"),
        };
        self.advance();
        Ok(leaf)
    }

    /// A datatype's name, with a value or with parameters.
    fn typed(&mut self, library: String, name: String) -> Parsed<Element> {
        let is_value = matches!(self.ahead(1), Token::Literal(_));
        let typed = self.element(if is_value { "value" } else { "data" });
        let typed = typed.with("datatypeLibrary", library).with("type", name);
        self.advance();
        if is_value {
            return Ok(typed.with("ns", self.namespace("")?).with_text(self.literal()?));
        } else if !self.peek().is("{") {
            return Ok(typed);
        }
        self.within(BRACES, |parser| {
            let mut params = Vec::new();
            while !parser.peek().is("}") {
                let annotations = parser.annotations()?;
                let param = parser.element("param").with("name", parser.word()?);
                parser.expect("=")?;
                params.extend(annotations.apply(vec![param.with_text(parser.literal()?)]));
            }
            Ok(typed.with_children(params))
        })
    }

    /// Parses the name class of an `owner`, which is `element` or `attribute`.
    fn name_class(&mut self, owner: &str) -> Parsed<Annotated> {
        let position = self.position();
        let is_bare = !self.is_at_parenthesis();
        let mut first = self.simple_name_class(owner)?;
        if is_bare && self.peek().is("-") && first.first().is_some_and(|wildcard| wildcard.name.local != "name") {
            let except = self.element("except");
            self.advance();
            let wildcard = first.remove(0).with_children([except.with_children(self.simple_name_class(owner)?)]);
            return self.finish_except(wildcard);
        }
        let mut operands = self.following_annotations(first)?;
        if !self.peek().is("|") {
            return Ok(operands);
        }
        while self.eat("|") {
            let operand = self.simple_name_class(owner)?;
            operands.extend(self.following_annotations(operand)?);
        }
        if self.peek().is("-") {
            self.fail(LONE_EXCEPT)
        } else {
            Ok(vec![rng_element("choice", position).with_children(operands)])
        }
    }

    fn simple_name_class(&mut self, owner: &str) -> Parsed<Annotated> {
        let annotations = self.annotations()?;
        let class = match self.peek() {
            Token::Operator("(") => {
                return Ok(annotations.apply(self.within(PARENTHESES, |parser| parser.name_class(owner))?));
            }
            Token::Operator("*") => self.element("anyName"),
            Token::AnyIn(prefix) => self.element("nsName").with("ns", self.namespace(prefix)?),
            Token::Prefixed(prefix, local) => {
                self.element("name").with("ns", self.namespace(prefix)?).with_text(local.clone())
            }
            _ => {
                let namespace = if owner == "attribute" { Some(String::new()) } else { self.namespace("")? };
                let name = self.element("name").with("ns", namespace).with_text(self.word()?);
                return Ok(annotations.apply(vec![name]));
            }
        };
        self.advance();
        Ok(annotations.apply(vec![class]))
    }
}
