//! Takes a document's events, and recovers from each error as jing does, so that one slip gives one message.

use std::fmt::{self, Debug};
use std::mem::take;
use std::rc::Rc;

use super::derivatives::{Derivatives, Event, Step, Steps};
use super::ids::Ids;
use super::messages::Explainer;
use super::report::Report;
use crate::chars::is_space;
use crate::datatypes::Context;
use crate::document::{Location, NameRef};
use crate::grammar::Grammar;
use crate::names::Name;
use crate::patterns::{EMPTY, Id, NOT_ALLOWED, kind};

struct OpenElement {
    steps: Steps,
    /// Where its name starts in [`Validator::path`].
    name_start: usize,
}

/// The text since the last tag.
#[derive(Default)]
struct Run {
    /// It may be all of its element's content, and a datatype may match it.
    is_typed: bool,
    /// Kept only if the verdict depends on it.
    text: String,
    /// Where its first character is that is not white space.
    start: Option<Location>,
}

/// Validates one document after another, and is faster for what it has seen. Its memory grows with a document's
/// depth, its ids, and the longest text that a datatype checks.
pub struct Validator {
    grammar: Rc<Grammar>,
    derivatives: Derivatives,
    /// What may come next in the innermost element. It is `NOT_ALLOWED` where the schema has nothing to say, as inside
    /// an unknown element. Nothing is reported there, but each known child is still validated.
    state: Id,
    open: Vec<OpenElement>,
    /// The names of the open elements, one after the other.
    path: String,
    run: Run,
    ids: Ids,
    report: Report,
}

impl Validator {
    /// It describes the first `limit` errors, and counts the rest.
    pub fn new(grammar: Rc<Grammar>, limit: usize) -> Self {
        Self {
            derivatives: Derivatives::new(&grammar),
            state: grammar.start,
            grammar,
            open: Vec::new(),
            path: String::new(),
            run: Run::default(),
            ids: Ids::default(),
            report: Report { limit, ..Report::default() },
        }
    }

    /// A start tag, with the attributes that are not namespace declarations.
    pub fn start<'a>(
        &mut self,
        name: NameRef,
        attributes: impl IntoIterator<Item = (NameRef<'a>, &'a str)>,
        location: Location,
        context: &dyn Context,
    ) {
        if self.derivatives.is_full() {
            self.forget();
        }
        let element = self.grammar.tables.names.find(name.namespace, name.local);
        let steps = self.open_element(name, element, location);
        self.state = self.derivatives.content(&steps);
        self.open.push(OpenElement { steps, name_start: self.path.len() });
        self.path.extend(name.written());
        for (name, value) in attributes {
            let attribute = self.grammar.tables.names.find(name.namespace, name.local);
            let is_allowed = self.attribute(name, attribute, value, location, context);
            if let Some(id_type) = self.grammar.ids.get(&(element, attribute)) {
                self.ids.add(*id_type, name, value, is_allowed, location, &mut self.report);
            }
        }
        self.state = match self.derivatives.close_start_tag(self.state, NOT_ALLOWED) {
            NOT_ALLOWED => {
                self.complain(location, |explainer| explainer.missing_attributes());
                self.derivatives.close_start_tag(self.state, EMPTY)
            }
            closed => closed,
        };
        self.begin_run(self.derivatives.patterns.has(self.state, kind::TYPED));
    }

    /// Any piece of text, and where it starts.
    pub fn text(&mut self, text: &str, location: Location) {
        if self.run.is_typed && self.derivatives.patterns.has(self.state, kind::SELECTIVE) {
            self.run.text.push_str(text);
        }
        if self.run.start.is_none()
            && let Some(indent) = text.bytes().position(|byte| !is_space(byte.into()))
        {
            let advance = |(line, column): (u32, u32), byte| match byte {
                b'\n' => (line.saturating_add(1), 1),
                _ => (line, column.saturating_add(1)),
            };
            let start = Location { position: text[..indent].bytes().fold(location.position, advance), ..location };
            self.run.start = Some(start);
            if !self.run.is_typed {
                self.mixed_text(start, &text[indent..]);
            }
        }
    }

    /// An end tag. `context` is still that of its element.
    pub fn end(&mut self, location: Location, context: &dyn Context) {
        let Some(steps) = self.open.last().map(|element| element.steps.clone()) else { return };
        let mut last = self.state;
        if self.run.is_typed {
            last = self.derivatives.after_text(&self.grammar, last, &self.run.text, context);
            if self.run.start.is_none() {
                last = self.derivatives.patterns.choice(&[last, self.state]);
            }
        }
        self.state = match self.derivatives.after_end(&steps, last) {
            NOT_ALLOWED => {
                let text = (self.run.is_typed && self.run.start.is_some()).then(|| take(&mut self.run.text));
                self.complain(location, |explainer| match text {
                    Some(text) => explainer.bad_content(&text, context),
                    None => explainer.incomplete(),
                });
                self.derivatives.after_early_end(&steps, self.state)
            }
            rest => rest,
        };
        self.path.truncate(self.open.pop().map_or(0, |element| element.name_start));
        self.begin_run(false);
    }

    /// Ends a document, even one that broke off, and makes ready for the next.
    pub fn finish(&mut self) -> Report {
        take(&mut self.ids).finish(&mut self.report);
        (self.state, self.open, self.path, self.run) = (self.grammar.start, Vec::new(), String::new(), Run::default());
        let empty = Report { limit: self.report.limit, ..Report::default() };
        std::mem::replace(&mut self.report, empty)
    }

    fn open_element(&mut self, name: NameRef, element: Name, location: Location) -> Steps {
        let has_value = self.derivatives.patterns.has(self.state, kind::TYPED)
            && !self.derivatives.patterns.has(self.state, kind::ELEMENT);
        if let Some(start) = self.run.start.filter(|_| self.run.is_typed && !has_value) {
            let text = take(&mut self.run.text);
            self.mixed_text(start, text.trim_start());
        }
        let mut steps = self.derivatives.steps(&self.grammar, self.state, Event::Element(element));
        if steps.is_empty() {
            self.complain(location, |explainer| explainer.misplaced_element(name, element));
            steps = self.derivatives.steps(&self.grammar, self.state, Event::EarlyElement(element));
        }
        if steps.is_empty() {
            // A value with an element in it has had its message.
            let rest = if has_value { NOT_ALLOWED } else { self.state };
            steps = Rc::new([Step { inside: self.derivatives.content_anywhere(&self.grammar, element), rest }]);
        }
        steps
    }

    /// Gives whether it is allowed.
    fn attribute(
        &mut self,
        name: NameRef,
        attribute: Name,
        value: &str,
        location: Location,
        context: &dyn Context,
    ) -> bool {
        let grammar = &*self.grammar;
        let steps = self.derivatives.steps(grammar, self.state, Event::Attribute(attribute));
        let rest = self.derivatives.rest(&steps, |own, inside| own.allows_value(grammar, inside, value, context));
        if rest != NOT_ALLOWED {
            self.state = rest;
        } else if steps.is_empty() {
            self.complain(location, |explainer| explainer.unknown_attribute(name));
        } else {
            self.complain(location, |explainer| explainer.bad_attribute(name, value, &steps, context));
            self.state = self.derivatives.rest(&steps, |_, _| true);
        }
        rest != NOT_ALLOWED
    }

    fn mixed_text(&mut self, start: Location, text: &str) {
        match self.derivatives.after_mixed_text(&self.grammar, self.state) {
            NOT_ALLOWED => self.complain(start, |explainer| explainer.misplaced_text(text)),
            rest => self.state = rest,
        }
    }

    fn begin_run(&mut self, is_typed: bool) {
        self.run.text.clear();
        (self.run.is_typed, self.run.start) = (is_typed, None);
    }

    fn complain(&mut self, location: Location, explain: impl FnOnce(&mut Explainer) -> String) {
        // A schema may allow no root at all.
        if self.state != NOT_ALLOWED || self.open.is_empty() {
            let owner = self.open.last().map(|element| &self.path[element.name_start..]);
            let (grammar, derivatives) = (&*self.grammar, &mut self.derivatives);
            self.report.add(location, || explain(&mut Explainer { grammar, derivatives, state: self.state, owner }));
        }
    }

    fn forget(&mut self) {
        self.derivatives.forget(&self.grammar, |keep| {
            self.state = keep(self.state);
            for OpenElement { steps, .. } in &mut self.open {
                *steps = steps.iter().map(|step| Step { inside: keep(step.inside), rest: keep(step.rest) }).collect();
            }
        });
    }
}

impl Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Validator").field("report", &self.report).finish_non_exhaustive()
    }
}
