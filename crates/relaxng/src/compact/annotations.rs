//! Annotations, which become foreign elements and attributes. Embedded Schematron is written this way.

use super::lexer::{Parsed, Token};
use super::parser::Parser;
use crate::chars::XMLNS_NAMESPACE;
use crate::document::{Element, NAMESPACE, Node, QName};

const BRACKETS: [&str; 2] = ["[", "]"];

/// An element of the XML syntax, and then the annotations that are its siblings.
pub type Annotated = Vec<Element>;

/// What stands in brackets before a construct.
#[derive(Default)]
pub struct Annotations {
    attributes: Vec<(QName, String)>,
    elements: Vec<Element>,
}

impl Annotations {
    pub fn apply(self, mut target: Annotated) -> Annotated {
        let Some(element) = target.first_mut() else { return target };
        element.attributes.extend(self.attributes);
        if matches!(&*element.name.local, "value" | "param" | "name") {
            target.splice(1..1, self.elements);
        } else {
            element.children.splice(..0, self.elements.into_iter().map(Node::Element));
        }
        target
    }
}

impl Parser {
    pub fn annotations(&mut self) -> Parsed<Annotations> {
        if !self.peek().is("[") {
            return Ok(Annotations::default());
        }
        self.within(BRACKETS, |parser| {
            let mut annotations = Annotations { attributes: parser.attributes(true)?, elements: Vec::new() };
            while !parser.peek().is("]") {
                annotations.elements.push(parser.annotation()?);
            }
            Ok(annotations)
        })
    }

    /// How many of the next tokens are annotations in brackets.
    pub fn length_of_annotations(&self) -> usize {
        let (mut length, mut depth) = (0, 0);
        while *self.ahead(length) != Token::End && (depth > 0 || self.ahead(length).is("[")) {
            depth += i64::from(self.ahead(length).is("[")) - i64::from(self.ahead(length).is("]"));
            length += 1;
        }
        length
    }

    /// Parses each following annotation, `>> name [ ... ]`, and adds it to `target`.
    pub fn following_annotations(&mut self, mut target: Annotated) -> Parsed<Annotated> {
        while self.eat(">>") {
            target.push(self.annotation()?);
        }
        Ok(target)
    }

    pub fn annotation(&mut self) -> Parsed<Element> {
        let element = self.any_element()?;
        if element.name.namespace == NAMESPACE {
            return Err((element.position, "an annotation cannot be in RELAX NG's own namespace".to_owned()));
        }
        Ok(element)
    }

    fn any_element(&mut self) -> Parsed<Element> {
        let mut element = Element { position: self.position(), name: self.annotation_name()?, ..Element::default() };
        self.within(BRACKETS, |parser| {
            element.attributes = parser.attributes(false)?;
            while !parser.peek().is("]") {
                element.children.push(match parser.peek() {
                    Token::Literal(_) => Node::Text(parser.literal()?),
                    _ => Node::Element(parser.any_element()?),
                });
            }
            Ok(element)
        })
    }

    fn attributes(&mut self, must_be_foreign: bool) -> Parsed<Vec<(QName, String)>> {
        let mut attributes: Vec<(QName, String)> = Vec::new();
        while self.ahead(1).is("=") {
            let (position, name) = (self.position(), self.annotation_name()?);
            let is_same = |(other, _): &(QName, _)| other.local == name.local && other.namespace == name.namespace;
            let why = match (&*name.namespace, &*name.local) {
                ("" | NAMESPACE, _) if must_be_foreign => "needs a namespace other than RELAX NG's",
                ("", "xmlns") | (XMLNS_NAMESPACE, _) => "would be a namespace declaration",
                _ if attributes.iter().any(is_same) => "is given twice",
                _ => {
                    self.advance();
                    attributes.push((name, self.literal()?));
                    continue;
                }
            };
            return Err((position, format!("the attribute `{}` of this annotation {why}", name.local)));
        }
        Ok(attributes)
    }

    fn annotation_name(&mut self) -> Parsed<QName> {
        let Token::Prefixed(prefix, local) = self.peek().clone() else {
            return Ok(QName { local: self.word()?, ..QName::default() });
        };
        let Some(namespace) = self.namespace(&prefix)? else {
            return self.fail(format!("an annotation cannot have the prefix `{prefix}`, which is inherited"));
        };
        self.advance();
        Ok(QName { prefix: if namespace.is_empty() { String::new() } else { prefix }, local, namespace })
    }
}
