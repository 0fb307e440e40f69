//! Reads grammars: their definitions, what they include and replace, and references (sections 4.7, 4.17 and 4.18).

use std::mem::replace;

use super::definitions::{Definition, Definitions, Replacement, START, show};
use super::reader::Reader;
use super::syntax::Scope;
use super::terms::{Checked, TermKind};
use crate::chars::trim;

fn defined_name<'a>(scope: &Scope<'a>) -> Checked<&'a str> {
    if scope.name() == "start" { Ok(START) } else { scope.required_name("name") }
}

impl Reader<'_> {
    pub fn reference(&mut self, scope: &Scope) -> Checked<TermKind> {
        scope.check_childless()?;
        let name = scope.required_name("name")?;
        let Definitions { all, current, outer } = &mut self.definitions;
        let grammar = match (scope.name(), &mut outer[..]) {
            _ if self.is_discarding => return Ok(TermKind::Empty),
            ("ref", [_, ..]) => current,
            ("parentRef", [_, .., parent]) => parent,
            _ => return Err(scope.violation(format!("there is no grammar in which `{name}` could be defined"))),
        };
        Ok(TermKind::Reference(grammar.index(name, scope.location(), all)))
    }

    pub fn grammar(&mut self, scope: &Scope) -> Checked<TermKind> {
        let Definitions { all, current, outer } = &mut self.definitions;
        outer.push(std::mem::take(current));
        let start = current.index(START, scope.location(), all);
        self.components(scope, true)?;
        let Definitions { all, current, outer } = &mut self.definitions;
        let closed = replace(current, outer.pop().unwrap_or_default());
        match closed.indexes.into_values().filter(|index| all[*index].parts.is_empty()).min() {
            Some(missing) if !self.is_discarding => {
                let Definition { name, first_mention, .. } = &all[missing];
                Err(first_mention.violation(format!("{} is not defined", show(name))))
            }
            _ => Ok(TermKind::Reference(start)),
        }
    }

    fn components(&mut self, owner: &Scope, may_include: bool) -> Checked<()> {
        owner.children().try_for_each(|scope| {
            self.nested(&scope, |reader| match scope.name() {
                "start" | "define" => reader.define(&scope),
                "div" => reader.components(&scope, may_include),
                "include" if may_include => reader.include(&scope),
                _ if may_include => Err(scope.misplaced("`start`, `define`, `div` or `include`")),
                _ => Err(scope.misplaced("`start`, `define` or `div`")),
            })
        })
    }

    fn define(&mut self, scope: &Scope) -> Checked<()> {
        let name = defined_name(scope)?;
        let is_interleaved = match scope.element.attribute("combine").map(trim) {
            None => None,
            Some("choice") => Some(false),
            Some("interleave") => Some(true),
            Some(other) => return Err(scope.violation(format!("`combine` is `choice` or `interleave`, not `{other}`"))),
        };
        if let Some(extra) = scope.children().nth(1).filter(|_| name == START) {
            return Err(extra.misplaced("one pattern in `start`"));
        }
        let replacement = self.definitions.current.replacements.iter_mut().rfind(|other| other.name == name);
        let is_discarded = replacement.map(|replacement| replacement.is_found = true).is_some() || self.is_discarding;
        let before = replace(&mut self.is_discarding, is_discarded);
        let body = self.sequence(scope, scope.children())?;
        self.is_discarding = before;
        if is_discarded {
            return Ok(());
        }
        let index = self.definitions.current.index(name, scope.location(), &mut self.definitions.all);
        let definition = &mut self.definitions.all[index];
        definition.parts.push(body);
        let why = match is_interleaved {
            None if replace(&mut definition.has_plain_part, true) => {
                "is defined twice; to combine the two, use `combine`, or `|=` or `&=` in the compact syntax"
            }
            Some(own) if *definition.is_interleaved.get_or_insert(own) != own => {
                "is combined both by choice and by interleave"
            }
            _ => return Ok(()),
        };
        Err(scope.violation(format!("{} {why}", show(name))))
    }

    fn include(&mut self, scope: &Scope) -> Checked<()> {
        let file = self.follow(scope)?;
        let first = self.definitions.current.replacements.len();
        self.note_replacements(scope, first)?;
        self.in_file(file, scope.namespace, |reader, root| match root.name() {
            "grammar" => reader.nested(root, |reader| reader.components(root, true)),
            _ => Err(scope.violation("the file to include is a pattern, not a grammar")),
        })?;
        if let Some(unused) = self.definitions.current.replacements.drain(first..).find(|one| !one.is_found) {
            return Err(unused
                .location
                .violation(format!("the included grammar has no {} to replace", show(&unused.name))));
        }
        self.components(scope, false)
    }

    fn note_replacements(&mut self, owner: &Scope, first: usize) -> Checked<()> {
        for scope in owner.children() {
            match scope.name() {
                "start" | "define" => {
                    let (name, known) = (defined_name(&scope)?, &mut self.definitions.current.replacements);
                    if known[first..].iter().all(|other| other.name != name) {
                        known.push(Replacement { name: name.to_owned(), location: scope.location(), is_found: false });
                    }
                }
                "div" => self.nested(&scope, |reader| reader.note_replacements(&scope, first))?,
                _ => {}
            }
        }
        Ok(())
    }
}
