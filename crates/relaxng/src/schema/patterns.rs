//! Reads patterns: checks their syntax, and spells out their shorthands (sections 3, and 4.1 to 4.16).

use super::reader::{DatatypeKey, Reader};
use super::syntax::Scope;
use super::terms::{Checked, Form, Term};
use crate::datatypes::Datatype;
use crate::grammar::Literal;

impl Reader<'_> {
    pub fn pattern(&mut self, scope: &Scope) -> Checked<Term> {
        self.nested(scope, |reader| Ok(Term { form: reader.form(scope)?, location: scope.location() }))
    }

    fn form(&mut self, scope: &Scope) -> Checked<Form> {
        match scope.name() {
            "element" | "attribute" => self.named(scope),
            "choice" => self.patterns(scope, scope.children()).map(Form::Choice),
            "group" => self.patterns(scope, scope.children()).map(Form::Group),
            "interleave" => self.patterns(scope, scope.children()).map(Form::Interleave),
            "optional" | "zeroOrMore" | "oneOrMore" | "mixed" | "list" => self.wrapper(scope),
            "empty" => scope.check_childless().map(|()| Form::Empty),
            "text" => scope.check_childless().map(|()| Form::Text),
            "notAllowed" => scope.check_childless().map(|()| Form::NotAllowed),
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
            Err(terms) => Term { form: Form::Group(terms), location: owner.location() },
        })
    }

    fn wrapper(&mut self, scope: &Scope) -> Checked<Form> {
        let inner = self.sequence(scope, scope.children())?;
        let term = |form| Term { form, location: scope.location() };
        Ok(match scope.name() {
            "optional" => Form::Choice(vec![inner, term(Form::Empty)]),
            "zeroOrMore" => Form::Choice(vec![term(Form::OneOrMore(inner.into())), term(Form::Empty)]),
            "oneOrMore" => Form::OneOrMore(inner.into()),
            "mixed" => Form::Interleave(vec![inner, term(Form::Text)]),
            _ => Form::List(inner.into()),
        })
    }

    fn named(&mut self, scope: &Scope) -> Checked<Form> {
        let mut children = scope.children();
        let names = self.names_of(scope, &mut children)?;
        if scope.name() == "element" {
            return Ok(Form::Element(names, self.sequence(scope, children)?.into()));
        }
        let value = match children.next() {
            Some(child) => self.pattern(&child)?,
            None => Term { form: Form::Text, location: scope.location() },
        };
        match children.next() {
            Some(extra) => Err(extra.misplaced("one pattern in `attribute`")),
            None => Ok(Form::Attribute(names, value.into())),
        }
    }

    fn external(&mut self, scope: &Scope) -> Checked<Form> {
        scope.check_childless()?;
        let file = self.follow(scope)?;
        Ok(Form::Group(vec![self.in_file(file, scope.namespace, Self::pattern)?]))
    }

    fn data(&mut self, scope: &Scope) -> Checked<Form> {
        let (name, mut params, mut except) = (scope.required_name("type")?, Vec::new(), None);
        for child in scope.children() {
            child.check()?;
            match child.name() {
                _ if except.is_some() => return Err(child.misplaced("the end of `data`")),
                "param" => params.push((child.required_name("name")?.to_owned(), child.text())),
                "except" => {
                    let form = Form::Choice(self.patterns(&child, child.children())?);
                    except = Some(Box::new(Term { form, location: child.location() }));
                }
                _ => return Err(child.misplaced("`param` or `except`")),
            }
        }
        if self.is_discarding {
            return Ok(Form::Empty);
        }
        Ok(Form::Data(self.datatype(scope, (scope.library.to_owned(), name.to_owned(), params))?, except))
    }

    fn value(&mut self, scope: &Scope) -> Checked<Form> {
        let (library, name) = match scope.element.attribute("type") {
            Some(_) => (scope.library, scope.required_name("type")?),
            None => ("", "token"),
        };
        if self.is_discarding {
            return Ok(Form::Empty);
        }
        let (datatype, text) = (self.datatype(scope, (library.to_owned(), name.to_owned(), Vec::new()))?, scope.text());
        let of_type = &self.tables.datatypes[datatype as usize];
        let value = of_type.owned_value(&text, scope);
        let value = value.ok_or_else(|| scope.violation(format!("the value `{text}` is not {of_type}")))?;
        self.tables.literals.push(Literal { datatype, value, text });
        Ok(Form::Value(self.tables.literals.len() as u32 - 1))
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
