//! Reads patterns: checks their syntax, and spells out their shorthands (sections 3, and 4.1 to 4.16).

use super::reader::{DatatypeKey, Reader};
use super::syntax::Scope;
use super::terms::{Checked, Term, TermKind};
use crate::datatypes::Datatype;
use crate::grammar::Literal;

impl Reader<'_> {
    pub fn pattern(&mut self, scope: &Scope) -> Checked<Term> {
        self.nested(scope, |reader| Ok(Term { kind: reader.term_kind(scope)?, location: scope.location() }))
    }

    fn term_kind(&mut self, scope: &Scope) -> Checked<TermKind> {
        match scope.name() {
            "element" | "attribute" => self.named(scope),
            "choice" => self.patterns(scope, scope.children()).map(TermKind::Choice),
            "group" => self.patterns(scope, scope.children()).map(TermKind::Group),
            "interleave" => self.patterns(scope, scope.children()).map(TermKind::Interleave),
            "optional" | "zeroOrMore" | "oneOrMore" | "mixed" | "list" => self.wrapper(scope),
            "empty" => scope.check_childless().map(|()| TermKind::Empty),
            "text" => scope.check_childless().map(|()| TermKind::Text),
            "notAllowed" => scope.check_childless().map(|()| TermKind::NotAllowed),
            "data" => self.data(scope),
            "value" => self.value(scope),
            "ref" | "parentRef" => self.reference(scope),
            "externalRef" => self.external(scope),
            "grammar" => self.grammar(scope),
            _ => Err(scope.misplaced("a pattern")),
        }
    }

    fn patterns<'s>(&mut self, owner: &Scope, children: impl Iterator<Item = Scope<'s>>) -> Checked<Vec<Term>> {
        let mut terms = Vec::new();
        for child in children {
            terms.push(self.pattern(&child)?);
        }
        if terms.is_empty() {
            return Err(owner.violation(format!("`{}` needs a pattern inside it", owner.name())));
        }
        Ok(terms)
    }

    /// Several patterns in a row are a group.
    pub fn sequence<'s>(&mut self, owner: &Scope, children: impl Iterator<Item = Scope<'s>>) -> Checked<Term> {
        Ok(match <[Term; 1]>::try_from(self.patterns(owner, children)?) {
            Ok([only]) => only,
            Err(terms) => Term { kind: TermKind::Group(terms), location: owner.location() },
        })
    }

    fn wrapper(&mut self, scope: &Scope) -> Checked<TermKind> {
        let inner = self.sequence(scope, scope.children())?;
        let term = |kind| Term { kind, location: scope.location() };
        Ok(match scope.name() {
            "optional" => TermKind::Choice(vec![inner, term(TermKind::Empty)]),
            "zeroOrMore" => TermKind::Choice(vec![term(TermKind::OneOrMore(inner.into())), term(TermKind::Empty)]),
            "oneOrMore" => TermKind::OneOrMore(inner.into()),
            "mixed" => TermKind::Interleave(vec![inner, term(TermKind::Text)]),
            _ => TermKind::List(inner.into()),
        })
    }

    fn named(&mut self, scope: &Scope) -> Checked<TermKind> {
        let mut children = scope.children();
        let names = self.names_of(scope, &mut children)?;
        if scope.name() == "element" {
            return Ok(TermKind::Element(names, self.sequence(scope, children)?.into()));
        }
        let value = match children.next() {
            Some(child) => self.pattern(&child)?,
            None => Term { kind: TermKind::Text, location: scope.location() },
        };
        match children.next() {
            Some(extra) => Err(extra.misplaced("one pattern in `attribute`")),
            None => Ok(TermKind::Attribute(names, value.into())),
        }
    }

    fn external(&mut self, scope: &Scope) -> Checked<TermKind> {
        scope.check_childless()?;
        let file = self.follow(scope)?;
        Ok(TermKind::Group(vec![self.in_file(file, scope.namespace, Self::pattern)?]))
    }

    fn data(&mut self, scope: &Scope) -> Checked<TermKind> {
        let (name, mut params, mut except) = (scope.required_name("type")?, Vec::new(), None);
        for child in scope.children() {
            child.check()?;
            match child.name() {
                _ if except.is_some() => return Err(child.misplaced("the end of `data`")),
                "param" => params.push((child.required_name("name")?.to_owned(), child.text())),
                "except" => {
                    let kind = TermKind::Choice(self.patterns(&child, child.children())?);
                    except = Some(Box::new(Term { kind, location: child.location() }));
                }
                _ => return Err(child.misplaced("`param` or `except`")),
            }
        }
        if self.is_discarding {
            return Ok(TermKind::Empty);
        }
        Ok(TermKind::Data(self.datatype(scope, (scope.library.to_owned(), name.to_owned(), params))?, except))
    }

    fn value(&mut self, scope: &Scope) -> Checked<TermKind> {
        let (library, name) = match scope.element.attribute("type") {
            Some(_) => (scope.library, scope.required_name("type")?),
            None => ("", "token"),
        };
        if self.is_discarding {
            return Ok(TermKind::Empty);
        }
        let (datatype, text) = (self.datatype(scope, (library.to_owned(), name.to_owned(), Vec::new()))?, scope.text());
        let of_type = &self.tables.datatypes[datatype as usize];
        let value = of_type.owned_value(&text, scope);
        let value = value.ok_or_else(|| scope.violation(format!("the value `{text}` is not {of_type}")))?;
        self.tables.literals.push(Literal { datatype, value, text });
        Ok(TermKind::Value(self.tables.literals.len() as u32 - 1))
    }

    fn datatype(&mut self, scope: &Scope, key: DatatypeKey) -> Checked<u32> {
        if let Some(known) = self.datatypes.get(&key) {
            return Ok(*known);
        }
        let index = self.tables.datatypes.len() as u32;
        self.tables.datatypes.push(Datatype::new(&key.0, &key.1, &key.2, scope).map_err(|why| scope.violation(why))?);
        self.datatypes.insert(key, index);
        Ok(index)
    }
}
