//! Compiles `let` and `xsl:key`.

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;

use super::{Compiler, Parameters, Pattern};
use crate::tree::{Element, Node};
use crate::validate::schematron::source::{Source, kind_of, unsupported};
use crate::validate::schematron::xpath::{Binding, Document, Key, MatchPattern, Origin, Scope, VariableValue};

impl<'a> Compiler<'a> {
    /// Compiles the variables outside rules, and returns those of each pattern. They may refer to each other in any
    /// order. A phase may give one of the schema's variables another value. A pattern's variable can also be seen
    /// from other patterns that have none of that name, as it can where Schematron is compiled to XSLT.
    pub(super) fn globals(
        &mut self,
        phase: Option<&Source>,
        patterns: &[Pattern<'a>],
    ) -> Result<Vec<Scope>, Diagnostic> {
        let of_schema: Vec<_> = self.schema.all("let").chain(self.schema.all("param")).collect();
        let of_phase: Vec<_> = phase.iter().flat_map(|phase| phase.all("let")).collect();
        let mut outer = self.declare(&of_schema, &Scope::new())?;
        outer.extend(self.declare(&of_phase, &Scope::new())?);
        let mut of_patterns = Vec::new();
        for pattern in patterns {
            let instance = pattern.body.is_abstract().then_some(pattern.source);
            let lets: Vec<_> =
                [pattern.body].into_iter().chain(instance).flat_map(|holder| holder.all("let")).collect();
            of_patterns.push((self.declare(&lets, &outer)?, lets));
        }
        self.scope = of_patterns.iter().rev().flat_map(|(own, _)| own).chain(&outer).cloned().collect();
        for (source, (_, index)) in of_schema.iter().chain(&of_phase).zip(&outer) {
            self.define(source, *index)?;
        }
        let global = self.scope.len();
        for (pattern, (own, lets)) in patterns.iter().zip(&of_patterns) {
            self.parameters = pattern.parameters.clone();
            self.scope.extend_from_slice(own);
            lets.iter().zip(own).try_for_each(|(source, (_, index))| self.define(source, *index))?;
            self.scope.truncate(global);
        }
        self.parameters = Parameters::default();
        Ok(of_patterns.into_iter().map(|(own, _)| own).collect())
    }

    /// Compiles a rule's variables and adds them to the scope. Each sees those before it.
    pub(super) fn locals(&mut self, lets: &[&Source]) -> Result<Vec<usize>, Diagnostic> {
        let outer = self.scope.len();
        for source in lets {
            let name = new_name(source, &self.scope[outer..])?;
            let index = self.environment.declare(name, false);
            self.define(source, index)?;
            self.scope.push((name.to_owned(), index));
        }
        Ok(self.scope[outer..].iter().map(|(_, index)| *index).collect())
    }

    fn declare(&mut self, lets: &[&Source], taken: &Scope) -> Result<Scope, Diagnostic> {
        let mut declared = Scope::new();
        for source in lets {
            let name = new_name(source, taken).and(new_name(source, &declared))?;
            declared.push((name.to_owned(), self.environment.declare(name, true)));
        }
        Ok(declared)
    }

    fn define(&mut self, source: &Source, index: usize) -> Result<(), Diagnostic> {
        let origin = &source.origin;
        let value = match (source.attribute("value").or(source.attribute("select")), atomic_type(source)) {
            (Some(text), None) => VariableValue::Expression(self.expression(text, origin)?),
            (Some(text), Some(name)) => {
                // The expression is first compiled alone, so that an error quotes only what the author wrote.
                self.expression(text, origin)?;
                VariableValue::Expression(self.expression(&converted(text, name), origin)?)
            }
            (None, _) if source.attribute("as").is_some() => {
                return Err(unsupported(origin, "`as` on a variable whose value is its content"));
            }
            (None, _) => match computed_text(source, self.environment.binding) {
                Some(text) => VariableValue::Text(self.expression(&text, origin)?),
                None => match literal_content(&source.element, origin)?.as_slice() {
                    [] => VariableValue::Expression(self.expression("''", origin)?),
                    content => VariableValue::Tree(Document::new((*origin.file).clone(), content)),
                },
            },
        };
        self.environment.variables[index].value = value;
        Ok(())
    }

    pub(super) fn key(&mut self, source: &Source) -> Result<(), Diagnostic> {
        let origin = &source.origin;
        let pattern = MatchPattern::new(source.required("match")?, origin, &self.scope, &mut self.environment)?;
        let text =
            source.attribute("use").map(str::to_owned).or_else(|| computed_text(source, self.environment.binding));
        let text = text.ok_or_else(|| unsupported(origin, "this content of `xsl:key`, in place of `use`,"))?;
        let key = Key { pattern, values: self.expression(&text, origin)? };
        self.environment.keys.entry(source.required("name")?.to_owned()).or_default().push(key);
        Ok(())
    }
}

fn new_name<'a>(source: &'a Source, taken: &[(String, usize)]) -> Result<&'a str, Diagnostic> {
    let name = source.required("name")?;
    match taken.iter().any(|(known, _)| known == name) {
        true => Err(source.origin.error(format_args!("the variable `{name}` is defined twice; rename one"))),
        false => Ok(name),
    }
}

/// The type in `as`, if it is one that values are converted to.
fn atomic_type(source: &Source) -> Option<&str> {
    let name = source.token("as")?.trim_end_matches(['?', '*', '+']);
    (!name.contains('(') && !name.ends_with(":anyAtomicType")).then_some(name)
}

/// An expression that converts the values of nodes to a type, as `as` does in XSLT.
fn converted(text: &str, name: &str) -> String {
    format!("for $v in data(({text})) return if ($v instance of xs:untypedAtomic) then $v cast as {name} else $v")
}

/// The children of an element without the white space between them, which is how XSLT reads a stylesheet.
fn literal_content(element: &Element, outer: &Origin) -> Result<Vec<Node>, Diagnostic> {
    let mut content = Vec::new();
    for child in &element.children {
        match child {
            Node::Text(text) if text.trim_ascii().is_empty() => {}
            Node::Element(child) => {
                let origin = Origin { file: Rc::clone(&outer.file), position: child.tag.position };
                if kind_of(child, &origin)?.is_some() {
                    return Err(unsupported(&origin, &format!("`{}` in a variable's content", child.tag.name)));
                }
                content.push(Node::Element(Element::new(child.tag.clone(), literal_content(child, outer)?)));
            }
            other => content.push(other.clone()),
        }
    }
    Ok(content)
}

/// An expression for the text that an element's content makes, if that content is only text, `xsl:text` and
/// `xsl:value-of`.
fn computed_text(source: &Source, binding: Binding) -> Option<String> {
    let literal = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let items = if binding == Binding::Xslt1 { "[1]" } else { "" };
    let mut parts = vec![literal("")];
    for child in &source.element.children {
        match child {
            Node::Text(text) if !text.trim_ascii().is_empty() => parts.push(literal(text)),
            Node::Element(child) => {
                let attribute = |name| child.tag.attribute("", name);
                parts.push(match (kind_of(child, &source.origin).ok()??, child.children.as_slice()) {
                    ("value-of", _) => {
                        let (select, separator) =
                            (attribute("select")?, literal(attribute("separator").unwrap_or(" ")));
                        format!("string-join(for $v in ({select}){items} return string($v), {separator})")
                    }
                    ("span", [Node::Text(text)]) => literal(text),
                    _ => return None,
                });
            }
            _ => {}
        }
    }
    (parts.len() > 1).then(|| format!("concat({})", parts.join(", ")))
}
