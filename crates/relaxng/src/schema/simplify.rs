//! Expands references, and removes `notAllowed` and `empty` where they have an effect (sections 4.19 to 4.21).

use hashbrown::HashMap;

use super::definitions::{Definition, show};
use super::restrictions::{self, Restrictions};
use super::terms::{Checked, Term, TermKind};
use crate::document::{Location, MAX_NESTING};
use crate::grammar::{ElementPattern, Grammar, IdTypes, Tables};
use crate::patterns::{EMPTY, Id, NOT_ALLOWED, Pattern, Patterns, TEXT, kind};

#[derive(Clone)]
struct Built {
    id: Id,
    restrictions: Restrictions,
    /// How deeply it is nested, down to its elements.
    depth: usize,
}

#[derive(Clone)]
enum Expansion {
    Waiting,
    Begun,
    Done(Built),
}

struct Simplifier<'a> {
    definitions: &'a [Definition],
    tables: &'a Tables,
    patterns: Patterns,
    expansions: Vec<Expansion>,
    /// The names, the place and the content of each element that has been met.
    elements: Vec<(u32, Location, &'a Term)>,
    depth: usize,
}

pub fn simplify(root: &Term, definitions: &[Definition], tables: Tables) -> Checked<Grammar> {
    let expansions = vec![Expansion::Waiting; definitions.len()];
    let mut simplifier = Simplifier {
        definitions,
        tables: &tables,
        patterns: Patterns::default(),
        expansions,
        elements: Vec::new(),
        depth: 0,
    };
    let start = simplifier.build(root)?;
    let (mut elements, mut restrictions) = (Vec::new(), HashMap::new());
    while let Some(&(names, location, content)) = simplifier.elements.get(elements.len()) {
        let built = simplifier.build(content)?;
        restrictions.insert(elements.len(), built.restrictions);
        elements.push(ElementPattern { names, content: built.id, is_reachable: false, location });
    }
    let patterns = simplifier.patterns;
    let written_start =
        if let TermKind::Reference(index) = root.kind { definitions[index].parts.first() } else { None };
    start.restrictions.check_start(&patterns, start.id, written_start.unwrap_or(root).location)?;
    let mut pending = vec![start.id];
    while let Some(content) = pending.pop() {
        for leaf in patterns.leaves(content, kind::ELEMENT) {
            if let Pattern::Element(index) = *patterns.get(leaf)
                && let Some(restrictions) = restrictions.remove(&(index as usize))
            {
                let element = &mut elements[index as usize];
                restrictions.check_element()?;
                element.is_reachable = true;
                pending.push(element.content);
            }
        }
    }
    Ok(Grammar { tables, patterns, start: start.id, elements, ids: IdTypes::new(), ids_unchecked: None })
}

impl<'a> Simplifier<'a> {
    fn build(&mut self, term: &'a Term) -> Checked<Built> {
        let too_deep =
            || term.location.violation(format!("patterns and references are nested over {MAX_NESTING} deep"));
        if self.depth == MAX_NESTING {
            return Err(too_deep());
        }
        self.depth += 1;
        let built = self.build_by_kind(term)?;
        self.depth -= 1;
        match built.id {
            // What has been removed breaks no restriction.
            NOT_ALLOWED | EMPTY => Ok(leaf(built.id)),
            _ if built.depth > MAX_NESTING => Err(too_deep()),
            _ => Ok(built),
        }
    }

    fn build_by_kind(&mut self, term: &'a Term) -> Checked<Built> {
        match &term.kind {
            TermKind::NotAllowed => Ok(leaf(NOT_ALLOWED)),
            TermKind::Empty => Ok(leaf(EMPTY)),
            TermKind::Text => Ok(leaf(TEXT)),
            TermKind::Value(index) => Ok(leaf(self.patterns.intern(Pattern::Value(*index)))),
            TermKind::Choice(terms) => self.choice(terms),
            TermKind::Group(terms) => self.sequence(terms, false),
            TermKind::Interleave(terms) => self.sequence(terms, true),
            TermKind::OneOrMore(inner)
            | TermKind::List(inner)
            | TermKind::Attribute(_, inner)
            | TermKind::Data(_, Some(inner)) => self.build(inner).map(|inner| self.wrap(term, inner)),
            TermKind::Data(_, None) => Ok(self.wrap(term, leaf(NOT_ALLOWED))),
            TermKind::Element(names, content) => {
                self.elements.push((*names, term.location, content));
                Ok(leaf(self.patterns.intern(Pattern::Element(self.elements.len() as u32 - 1))))
            }
            TermKind::Reference(index) => self.expand(*index, term.location),
        }
    }

    fn expand(&mut self, index: usize, location: Location) -> Checked<Built> {
        let definition = &self.definitions[index];
        let built = match std::mem::replace(&mut self.expansions[index], Expansion::Begun) {
            Expansion::Done(built) => built,
            Expansion::Begun => {
                let name = show(&definition.name);
                return Err(location.violation(format!("{name} refers to itself with no element in between")));
            }
            Expansion::Waiting if definition.is_interleaved == Some(true) => self.sequence(&definition.parts, true)?,
            Expansion::Waiting => self.choice(&definition.parts)?,
        };
        self.expansions[index] = Expansion::Done(built.clone());
        Ok(built)
    }

    fn operands(&mut self, terms: &'a [Term]) -> Checked<(Vec<Id>, Restrictions, usize)> {
        let (mut ids, mut restrictions, mut depth) = (Vec::with_capacity(terms.len()), Restrictions::default(), 0);
        for term in terms {
            let built = self.build(term)?;
            ids.push(built.id);
            restrictions.add(built.restrictions);
            depth = depth.max(built.depth);
        }
        Ok((ids, restrictions, depth))
    }

    fn choice(&mut self, terms: &'a [Term]) -> Checked<Built> {
        let (ids, restrictions, depth) = self.operands(terms)?;
        Ok(Built { id: self.patterns.choice(&ids), restrictions, depth: depth + usize::from(ids.len() > 1) })
    }

    /// A group or an interleave.
    fn sequence(&mut self, terms: &'a [Term], is_interleaved: bool) -> Checked<Built> {
        let (mut ids, mut restrictions, mut depth) = self.operands(terms)?;
        let operands = ids.iter().zip(terms).filter(|(id, _)| **id != EMPTY).map(|(id, term)| (*id, term.location));
        let sequence = restrictions::Sequence { operands: operands.collect(), is_interleaved };
        restrictions.add_sequence(&sequence, &self.patterns, self.tables, |index| self.elements[index as usize].0);
        // A balanced tree keeps the recursion shallow, however many operands there are.
        let join = if is_interleaved { Patterns::interleave } else { Patterns::group };
        while ids.len() > 1 {
            let pairs = ids.chunks(2).map(|pair| join(&mut self.patterns, pair[0], *pair.get(1).unwrap_or(&EMPTY)));
            (ids, depth) = (pairs.collect(), depth + 1);
        }
        Ok(Built { id: ids.pop().unwrap_or(EMPTY), restrictions, depth })
    }

    /// A pattern with one operand.
    fn wrap(&mut self, term: &Term, Built { id: inner, restrictions, depth }: Built) -> Built {
        let tables = self.tables;
        let id = match term.kind {
            TermKind::Data(datatype, _) => {
                let is_any = inner == NOT_ALLOWED && tables.datatypes[datatype as usize].allows_everything();
                self.patterns.intern(Pattern::Data { datatype, except: inner, is_any })
            }
            _ if inner == NOT_ALLOWED => NOT_ALLOWED,
            TermKind::List(_) => self.patterns.intern(Pattern::List(inner)),
            TermKind::Attribute(names, _) => self.patterns.intern(Pattern::Attribute { names, value: inner }),
            _ => self.patterns.one_or_more(inner),
        };
        Built { id, restrictions: restrictions.wrapped(id, term.location, &self.patterns, tables), depth: depth + 1 }
    }
}

fn leaf(id: Id) -> Built {
    Built { id, restrictions: Restrictions::default(), depth: 0 }
}
