//! Says what is wrong, and reads from the current pattern what was expected.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::derivatives::{Derivatives, Event, Step};
use crate::chars::{XML_NAMESPACE, tokens};
use crate::datatypes::Context;
use crate::document::NameRef;
use crate::grammar::Grammar;
use crate::names::{Alternative, Name, NameClass};
use crate::patterns::{Id, NOT_ALLOWED, Pattern, kind};

/// How many alternatives a message lists.
const MAX_LISTED: usize = 12;

/// How many characters of a value it shows.
const MAX_QUOTED: usize = 60;

pub struct Explainer<'a> {
    pub grammar: &'a Grammar,
    pub derivatives: &'a mut Derivatives,
    pub state: Id,
    /// The name of the innermost open element.
    pub owner: Option<&'a str>,
}

impl<'a> Explainer<'a> {
    fn owner(&self) -> String {
        format!("`{}`", self.owner.unwrap_or_default())
    }

    pub fn misplaced_element(&mut self, name: NameRef, element: Name) -> String {
        let classes = self.next_elements();
        let is_early = !self.derivatives.steps(self.grammar, self.state, Event::EarlyElement(element)).is_empty();
        let place = match self.owner {
            None => "as the root".to_owned(),
            Some(owner) if is_early => format!("yet in `{owner}`"),
            Some(owner) => format!("here in `{owner}`"),
        };
        let is_known =
            self.grammar.elements.iter().any(|one| self.grammar.class(one.names).only_name() == Some(element));
        let (shown, expected) = self
            .namesake(name, &classes)
            .unwrap_or_else(|| (format!("`{name}`"), self.expected_content(Some(name.local).filter(|_| !is_known))));
        format!("the element {shown} is not allowed {place}{expected}")
    }

    pub fn misplaced_text(&self, text: &str) -> String {
        let text = quoted(text.lines().next().unwrap_or_default().trim_end());
        format!("the text {text} is not allowed here in {}{}", self.owner(), self.expected_content(None))
    }

    pub fn incomplete(&self) -> String {
        format!("{} is incomplete{}", self.owner(), self.expected_content(None))
    }

    pub fn bad_content(&mut self, text: &str, context: &dyn Context) -> String {
        format!("{} may not hold {}{}", self.owner(), quoted(text), self.expected_value(self.state, text, context))
    }

    pub fn unknown_attribute(&self, name: NameRef) -> String {
        let classes = self.classes(self.derivatives.patterns.leaves(self.state, kind::ATTRIBUTE));
        let (shown, expected) = self.namesake(name, &classes).unwrap_or_else(|| {
            let names = self.names(&classes, "attribute");
            let expected = if names.is_empty() { vec!["no other attribute".to_owned()] } else { names };
            (format!("`{name}`"), expecting(expected, Some(name.local)))
        });
        format!("{} may not have the attribute {shown}{expected}", self.owner())
    }

    pub fn bad_attribute(&mut self, name: NameRef, value: &str, steps: &[Step], context: &dyn Context) -> String {
        let allowed = self.derivatives.patterns.choice(&steps.iter().map(|step| step.inside).collect::<Vec<_>>());
        let expected = self.expected_value(allowed, value, context);
        format!("the attribute `{name}` of {} may not be {}{expected}", self.owner(), quoted(value))
    }

    pub fn missing_attributes(&mut self) -> String {
        let required = self.required_attributes(self.state, &mut HashMap::new());
        let required: Vec<String> = required.into_iter().map(|name| self.grammar.tables.names.show(name)).collect();
        if !required.is_empty() {
            let plural = if required.len() > 1 { "s" } else { "" };
            return format!("{} lacks the attribute{plural} {}", self.owner(), listed(required, "and"));
        }
        // No one attribute is needed, so name those that are not optional in their own alternative.
        let mut pending = vec![self.state];
        let mut unmet = BTreeSet::new();
        while let Some(id) = pending.pop() {
            if self.derivatives.close_start_tag(id, NOT_ALLOWED) == NOT_ALLOWED && unmet.insert(id) {
                self.derivatives.patterns.rebuild(id, self.derivatives.patterns.get(id).clone(), |_, operand| {
                    pending.push(operand);
                    operand
                });
            }
        }
        let names = self.names(&self.classes(unmet.into_iter().collect()), "attribute");
        format!("{} lacks an attribute{}", self.owner(), expecting(names, None))
    }

    /// Those that every alternative needs.
    fn required_attributes(&self, id: Id, known: &mut HashMap<Id, BTreeSet<Name>>) -> BTreeSet<Name> {
        if let Some(names) = known.get(&id) {
            return names.clone();
        }
        let mut of = |id| self.required_attributes(id, known);
        let names = match *self.derivatives.patterns.get(id) {
            Pattern::Attribute { names, .. } => self.grammar.class(names).only_name().into_iter().collect(),
            Pattern::Choice(ref all) => all.iter().map(|id| of(*id)).reduce(|a, b| &a & &b).unwrap_or_default(),
            Pattern::Group(a, b) | Pattern::Interleave(a, b) => &of(a) | &of(b),
            Pattern::OneOrMore(inner) | Pattern::Branch(inner, _) => of(inner),
            _ => BTreeSet::new(),
        };
        known.insert(id, names.clone());
        names
    }

    /// The leaves of these kinds that may come first.
    fn next(&self, id: Id, kinds: kind::Kinds) -> Vec<Id> {
        let patterns = &self.derivatives.patterns;
        patterns.search(id, |id| patterns.has(id, kinds), |first| patterns.is_nullable(first))
    }

    fn next_elements(&self) -> Vec<&'a NameClass> {
        self.classes(self.next(self.state, kind::ELEMENT))
    }

    fn classes(&self, leaves: Vec<Id>) -> Vec<&'a NameClass> {
        let classes = leaves.into_iter().filter_map(|leaf| match *self.derivatives.patterns.get(leaf) {
            Pattern::Attribute { names, .. } => Some(names),
            Pattern::Element(index) => Some(&self.grammar.elements[index as usize])
                .filter(|one| one.content != NOT_ALLOWED)
                .map(|one| one.names),
            _ => None,
        });
        classes.map(|index| self.grammar.class(index)).collect()
    }

    /// If only its namespace is wrong: the name that was found, and what was expected.
    fn namesake(&self, found: NameRef, classes: &[&NameClass]) -> Option<(String, String)> {
        let names = &self.grammar.tables.names;
        let wanted = classes.iter().flat_map(|class| &class.0).find_map(|alternative| match alternative {
            Alternative::Name(name) if names.text(name.local) == found.local => Some(*name),
            _ => None,
        })?;
        let expected = match names.text(wanted.namespace) {
            XML_NAMESPACE => names.show(wanted),
            namespace => format!("{} {}", names.show(wanted), in_namespace(namespace)),
        };
        Some((format!("`{found}` {}", in_namespace(found.namespace)), format!("; expected {expected}")))
    }

    fn names(&self, classes: &[&NameClass], noun: &str) -> Vec<String> {
        let names = &self.grammar.tables.names;
        let shown = classes.iter().flat_map(|class| &class.0).map(|alternative| match alternative {
            Alternative::Name(name) => names.show(*name),
            Alternative::Namespace(namespace, except) => {
                let which = if except.0.is_empty() { "any" } else { "another" };
                format!("{which} {noun} {}", in_namespace(names.text(*namespace)))
            }
            Alternative::Any(except) if except.0.is_empty() => format!("any {noun}"),
            Alternative::Any(_) => format!("an {noun} of another name or namespace"),
        });
        sorted(shown)
    }

    /// `misspelt` is a name that may be a slip for one of those.
    fn expected_content(&self, misspelt: Option<&str>) -> String {
        let mut expected = self.values(self.state);
        expected.extend(self.names(&self.next_elements(), "element"));
        if self.owner.is_some() && self.derivatives.patterns.is_nullable(self.state) {
            expected.push(format!("the end of {}", self.owner()));
        }
        expecting(expected, misspelt)
    }

    fn expected_value(&mut self, id: Id, text: &str, context: &dyn Context) -> String {
        if let [only] = self.next(id, kind::TYPED)[..]
            && let Pattern::List(mut items) = *self.derivatives.patterns.get(only)
        {
            for token in tokens(text) {
                match self.derivatives.after_text(self.grammar, items, token, context) {
                    NOT_ALLOWED if self.values(items).is_empty() => {
                        return format!("; {} is one too many", quoted(token));
                    }
                    NOT_ALLOWED if token == text => return expecting(self.values(items), Some(token)),
                    NOT_ALLOWED => {
                        return format!("{} in place of {}", expecting(self.values(items), None), quoted(token));
                    }
                    rest => items = rest,
                }
            }
            return format!("; the list is too short{}", expecting(self.values(items), None));
        }
        let mut expected = self.values(id);
        expected.extend(self.names(&self.classes(self.next(id, kind::ELEMENT)), "element"));
        expected.extend(self.derivatives.patterns.is_nullable(id).then(|| "nothing".to_owned()));
        expecting(expected, Some(text))
    }

    fn values(&self, id: Id) -> Vec<String> {
        let tables = &self.grammar.tables;
        sorted(self.next(id, kind::TEXT | kind::TYPED).into_iter().map(
            |leaf| match *self.derivatives.patterns.get(leaf) {
                Pattern::Value(index) => match &*tables.literals[index as usize].text {
                    "" => "nothing".to_owned(),
                    text => quoted(text),
                },
                Pattern::Data { datatype, except: NOT_ALLOWED, .. } => tables.datatypes[datatype as usize].to_string(),
                Pattern::Data { datatype, except, .. } => {
                    format!("{} other than {}", tables.datatypes[datatype as usize], listed(self.values(except), "and"))
                }
                Pattern::List(items) => match self.values(items) {
                    none if none.is_empty() => "nothing".to_owned(),
                    first => format!("a list that starts with {}", listed(first, "or")),
                },
                _ => "text".to_owned(),
            },
        ))
    }
}

fn in_namespace(namespace: &str) -> String {
    if namespace.is_empty() { "in no namespace".to_owned() } else { format!("in the namespace `{namespace}`") }
}

fn sorted(items: impl Iterator<Item = String>) -> Vec<String> {
    items.collect::<BTreeSet<_>>().into_iter().collect()
}

/// If the list must be cut short, an item that is nearly `found` comes first.
fn expecting(mut items: Vec<String>, found: Option<&str>) -> String {
    if let Some(found) = found.map(quoted).filter(|_| items.len() > MAX_LISTED + 1) {
        let distances = items.iter().map(|item| strsim::osa_distance(&item.to_lowercase(), &found.to_lowercase()));
        if let Some((..=2, nearest)) = distances.zip(0..).min() {
            items[..=nearest].rotate_right(1);
        }
    }
    if items.is_empty() { String::new() } else { format!("; expected {}", listed(items, "or")) }
}

/// "a, b or c", cut short if there are many.
fn listed(mut items: Vec<String>, conjunction: &str) -> String {
    if items.len() > MAX_LISTED + 1 {
        let more = items.drain(MAX_LISTED..).len();
        items.push(format!("{}{more} others", if conjunction == "or" { "one of " } else { "" }));
    }
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} {conjunction} {last}", rest.join(", ")),
        _ => items.concat(),
    }
}

/// A value on one line, cut short if it is long.
pub fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(MAX_QUOTED).collect();
    if shown.len() < text.len() {
        shown += "...";
    }
    if text.is_empty() { "empty".to_owned() } else { format!("`{}`", shown.replace(['\n', '\r', '\t'], " ")) }
}
