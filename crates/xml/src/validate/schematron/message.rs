//! The text of an assertion, with the values that are filled into it.

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use url::Url;
use xsd_schema::xpath::{DomNavigator, XmlItem};

use super::source::{kind_of, unsupported};
use super::xpath::{Binding, Context, Evaluator, Expression, Node, Origin, string_of};
use crate::tree::{self, Element};

#[derive(Default)]
pub struct Message(Vec<Part>);

enum Part {
    Text(Rc<str>),
    /// `value-of`.
    Value(Expression),
    /// `name`.
    Name(Expression),
}

impl Message {
    /// Appends the content of `element`, after a space. Markup such as `emph` is reduced to its text.
    pub fn append(
        &mut self,
        element: &Element,
        file: &Rc<Url>,
        compile: &mut impl FnMut(&str, &Origin) -> Result<Expression, Diagnostic>,
    ) -> Result<(), Diagnostic> {
        self.0.push(Part::Text(" ".into()));
        self.append_children(element, file, compile)
    }

    fn append_children(
        &mut self,
        element: &Element,
        file: &Rc<Url>,
        compile: &mut impl FnMut(&str, &Origin) -> Result<Expression, Diagnostic>,
    ) -> Result<(), Diagnostic> {
        for child in &element.children {
            match child {
                tree::Node::Text(text) => self.0.push(Part::Text(text.clone())),
                tree::Node::Element(child) => {
                    let origin = Origin { file: file.clone(), position: child.tag.position };
                    let attribute = |name| child.tag.attribute("", name);
                    match kind_of(child, &origin)? {
                        Some("value-of") => {
                            let select =
                                attribute("select").ok_or_else(|| origin.error("`value-of` needs `select`"))?;
                            self.0.push(Part::Value(compile(select, &origin)?));
                        }
                        Some("name") => self.0.push(Part::Name(compile(attribute("path").unwrap_or("."), &origin)?)),
                        Some("emph" | "dir" | "span" | "p") | None => self.append_children(child, file, compile)?,
                        Some(_) => return Err(unsupported(&origin, &format!("`{}` in a message", child.tag.name))),
                    }
                }
                tree::Node::Comment(_) | tree::Node::Instruction(_) => {}
            }
        }
        Ok(())
    }

    /// The text on one line. A value that cannot be evaluated is replaced by the reason, so that the finding is kept.
    pub fn text<'a>(
        &'a self,
        node: &Node,
        binding: Binding,
        with: &Evaluator<'a, '_>,
        context: &mut Context,
    ) -> String {
        let mut text = String::new();
        for part in &self.0 {
            let expression = match part {
                Part::Text(literal) => {
                    text.push_str(literal);
                    continue;
                }
                Part::Value(expression) | Part::Name(expression) => expression,
            };
            let show = |item: &XmlItem<Node>| match (part, item) {
                (Part::Name(_), XmlItem::Node(node)) => node.name().to_owned(),
                _ => string_of(item),
            };
            let shown = if binding == Binding::Xslt1 { 1 } else { usize::MAX };
            text += &match with.evaluate(expression, node, context) {
                Ok(value) => value.as_slice().iter().take(shown).map(show).collect::<Vec<_>>().join(" "),
                Err(why) => format!("[{} cannot be evaluated: {why}]", expression.quoted),
            };
        }
        text.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
    }
}
