//! The derivatives of patterns, each of which is worked out once.
//!
//! Clark's algorithm puts all open elements into one pattern. Here a start tag gives [`Step`]s, which the validator
//! keeps on a stack. So no derivative depends on an element's ancestors, and far fewer have to be remembered.

use std::rc::Rc;

use hashbrown::HashMap;

use crate::chars::{tokens, trim};
use crate::datatypes::{Context, Value};
use crate::grammar::Grammar;
use crate::names::Name;
use crate::patterns::{EMPTY, Id, NOT_ALLOWED, Pattern, Patterns, TEXT, kind};

/// How many patterns and derivatives are learnt before all are forgotten. They take about 30 MB. An interleave of n
/// patterns has 2^n derivatives, so without a limit memory would grow with the document.
const MAX_LEARNT: usize = 300_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    Element(Name),
    /// An element, as if all that must come before it had come.
    EarlyElement(Name),
    Attribute(Name),
    Text,
}

/// One way to match an event.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// What the element's content, the attribute's value or the text must match.
    pub inside: Id,
    /// What may follow if it does.
    pub rest: Id,
}

pub type Steps = Rc<[Step]>;

#[derive(Default)]
pub struct Derivatives {
    pub patterns: Patterns,
    steps: HashMap<(Id, Event), Steps>,
    /// Those of `steps` that were asked for, without those of their operands. They are a hundred times fewer, so this
    /// table stays in the processor's cache.
    asked: HashMap<(Id, Event), Steps>,
    none: Steps,
    /// By the pattern, and by what stands in for each attribute that has not come.
    closed: HashMap<(Id, Id), Id>,
    /// The content of an element that is not allowed where it is.
    contents: HashMap<Name, Id>,
    steps_size: usize,
    max_size: usize,
}

impl Derivatives {
    pub fn new(grammar: &Grammar) -> Self {
        Self { patterns: grammar.patterns.clone(), max_size: grammar.patterns.size + MAX_LEARNT, ..Self::default() }
    }

    pub fn is_full(&self) -> bool {
        self.patterns.size + self.steps_size + self.closed.len() + self.contents.len() > self.max_size
    }

    /// Forgets all but the patterns that `keep` passes through its argument, which gives their new ids.
    pub fn forget(&mut self, grammar: &Grammar, keep: impl FnOnce(&mut dyn FnMut(Id) -> Id)) {
        let (old, mut known) = (std::mem::replace(self, Self::new(grammar)).patterns, HashMap::new());
        keep(&mut |id| self.patterns.import(id, &old, &grammar.patterns, &mut known));
        self.max_size += 2 * known.len();
    }

    /// The ways in which a pattern matches an event.
    pub fn steps(&mut self, grammar: &Grammar, id: Id, event: Event) -> Steps {
        if let Some(known) = self.asked.get(&(id, event)) {
            return known.clone();
        }
        let steps = self.derive(grammar, id, event);
        self.steps_size += 1;
        self.asked.insert((id, event), steps.clone());
        steps
    }

    fn derive(&mut self, grammar: &Grammar, id: Id, event: Event) -> Steps {
        if let Some(known) = self.steps.get(&(id, event)) {
            return known.clone();
        }
        let mut steps = Vec::new();
        match self.patterns.get(id).clone() {
            Pattern::Choice(all) => {
                all.iter().for_each(|one| self.add(grammar, *one, event, &mut steps, |_, rest| rest))
            }
            Pattern::Group(a, b) => {
                self.add(grammar, a, event, &mut steps, |patterns, rest| patterns.group(rest, b));
                if matches!(event, Event::Attribute(_)) {
                    self.add(grammar, b, event, &mut steps, |patterns, rest| patterns.group(a, rest));
                } else if self.patterns.is_nullable(a) || matches!(event, Event::EarlyElement(_)) {
                    self.add(grammar, b, event, &mut steps, |_, rest| rest);
                }
            }
            Pattern::Interleave(a, b) => {
                self.add(grammar, a, event, &mut steps, |patterns, rest| patterns.interleave(rest, b));
                self.add(grammar, b, event, &mut steps, |patterns, rest| patterns.interleave(a, rest));
            }
            Pattern::OneOrMore(inner) => self.add(grammar, inner, event, &mut steps, |patterns, rest| {
                let again = patterns.choice(&[id, EMPTY]);
                patterns.group(rest, again)
            }),
            Pattern::Branch(inner, index) => {
                self.add(grammar, inner, event, &mut steps, |patterns, rest| patterns.branch(rest, index));
            }
            _ => self.add(grammar, id, event, &mut steps, |_, rest| rest),
        }
        let steps = self.merged(steps);
        self.steps_size += 1 + steps.len() / 8;
        self.steps.insert((id, event), steps.clone());
        steps
    }

    /// Adds the steps of an operand. `around` puts what is left of it back among the other operands.
    fn add(
        &mut self,
        grammar: &Grammar,
        id: Id,
        event: Event,
        steps: &mut Vec<Step>,
        around: impl Fn(&mut Patterns, Id) -> Id,
    ) {
        let kinds = match event {
            Event::Element(_) | Event::EarlyElement(_) => kind::ELEMENT,
            Event::Attribute(_) => kind::ATTRIBUTE,
            Event::Text => kind::TEXT | kind::TYPED,
        };
        let (inside, rest) = match (self.patterns.get(id), event) {
            _ if !self.patterns.has(id, kinds) => return,
            (Pattern::Element(index), Event::Element(name) | Event::EarlyElement(name)) => {
                let element = &grammar.elements[*index as usize];
                (if grammar.class(element.names).contains(name) { element.content } else { NOT_ALLOWED }, EMPTY)
            }
            (Pattern::Attribute { names, value }, Event::Attribute(name)) => {
                (if grammar.class(*names).contains(name) { *value } else { NOT_ALLOWED }, EMPTY)
            }
            (Pattern::Text, _) => (TEXT, TEXT),
            (Pattern::Data { .. } | Pattern::Value(_) | Pattern::List(_), _) => (id, EMPTY),
            _ => {
                let own = self.derive(grammar, id, event);
                return steps
                    .extend(own.iter().map(|step| Step { rest: around(&mut self.patterns, step.rest), ..*step }));
            }
        };
        if inside != NOT_ALLOWED {
            steps.push(Step { inside, rest: around(&mut self.patterns, rest) });
        }
    }

    /// One step for each `inside`.
    fn merged(&mut self, mut steps: Vec<Step>) -> Steps {
        if steps.is_empty() {
            return self.none.clone();
        }
        steps.sort_unstable_by_key(|step| step.inside);
        let same = steps.chunk_by(|a, b| a.inside == b.inside);
        same.map(|same| Step { inside: same[0].inside, rest: self.rest(same, |_, _| true) }).collect()
    }

    /// What may follow any of the steps whose `inside` matches.
    pub fn rest(&mut self, steps: &[Step], mut matches: impl FnMut(&mut Self, Id) -> bool) -> Id {
        // Nearly always one step matches, and then nothing is allocated.
        let (mut first, mut all) = (NOT_ALLOWED, Vec::new());
        for step in steps {
            if step.rest != first && matches(self, step.inside) {
                if first == NOT_ALLOWED { first = step.rest } else { all.extend([first, step.rest]) }
            }
        }
        if all.is_empty() { first } else { self.patterns.choice(&all) }
    }

    /// The pattern for the content of an element that has taken these steps.
    pub fn content(&mut self, steps: &[Step]) -> Id {
        if let [only] = steps {
            return only.inside;
        }
        let branches: Vec<Id> = steps.iter().zip(0..).map(|(step, at)| self.patterns.branch(step.inside, at)).collect();
        self.patterns.choice(&branches)
    }

    /// What may follow an element that has taken these steps, and of whose content `id` is left.
    pub fn after_end(&mut self, steps: &[Step], id: Id) -> Id {
        if let [only] = steps {
            return if self.patterns.is_nullable(id) { only.rest } else { NOT_ALLOWED };
        }
        self.after_branches(steps, id, Patterns::is_nullable)
    }

    /// The same, as if the content were complete.
    pub fn after_early_end(&mut self, steps: &[Step], id: Id) -> Id {
        match self.after_branches(steps, id, |_, _| true) {
            NOT_ALLOWED => self.rest(steps, |_, _| true),
            rest => rest,
        }
    }

    fn after_branches(&mut self, steps: &[Step], id: Id, may_end: fn(&Patterns, Id) -> bool) -> Id {
        let rests = self.patterns.alternatives(&id).iter().filter_map(|branch| match *self.patterns.get(*branch) {
            Pattern::Branch(inner, index) if may_end(&self.patterns, inner) => Some(steps.get(index as usize)?.rest),
            _ => None,
        });
        let rests: Vec<Id> = rests.collect();
        self.patterns.choice(&rests)
    }

    /// What the elements of this name hold, wherever they are allowed. Those that name it most exactly count.
    pub fn content_anywhere(&mut self, grammar: &Grammar, name: Name) -> Id {
        *self.contents.entry(name).or_insert_with(|| {
            let reachable = grammar.elements.iter().filter(|element| element.is_reachable);
            let ranked = reachable.filter_map(|one| Some((grammar.class(one.names).specificity(name)?, one.content)));
            let ranked: Vec<(u8, Id)> = ranked.collect();
            let best = ranked.iter().map(|(rank, _)| *rank).max();
            let contents: Vec<Id> = ranked.iter().filter(|(rank, _)| Some(*rank) == best).map(|(_, id)| *id).collect();
            self.patterns.choice(&contents)
        })
    }

    /// After the last attribute. Each that has not come is replaced by `missing`.
    pub fn close_start_tag(&mut self, id: Id, missing: Id) -> Id {
        close(&mut self.patterns, &mut self.closed, id, missing)
    }

    /// After text beside elements, which only `text` matches.
    pub fn after_mixed_text(&mut self, grammar: &Grammar, id: Id) -> Id {
        let steps = self.steps(grammar, id, Event::Text);
        steps.first().filter(|step| step.inside == TEXT).map_or(NOT_ALLOWED, |step| step.rest)
    }

    /// After all the text of an element with no children, or one token of a list.
    pub fn after_text(&mut self, grammar: &Grammar, id: Id, text: &str, context: &dyn Context) -> Id {
        let steps = self.steps(grammar, id, Event::Text);
        // The values of a choice nearly always have one type, so the text is parsed once.
        let mut parsed: Option<(u32, Option<Value>)> = None;
        self.rest(&steps, |own, leaf| match *own.patterns.get(leaf) {
            Pattern::Value(index) => {
                let literal = &grammar.tables.literals[index as usize];
                parsed.take_if(|(datatype, _)| *datatype != literal.datatype);
                let datatype = &grammar.tables.datatypes[literal.datatype as usize];
                let (_, value) = parsed.get_or_insert_with(|| (literal.datatype, datatype.value(text, context)));
                value.as_ref() == Some(&literal.value)
            }
            Pattern::Data { datatype, except, .. } => {
                grammar.tables.datatypes[datatype as usize].allows(text, context)
                    && (except == NOT_ALLOWED || own.after_text(grammar, except, text, context) == NOT_ALLOWED)
            }
            Pattern::List(items) => {
                let rest = tokens(text).fold(items, |rest, token| own.after_text(grammar, rest, token, context));
                own.patterns.is_nullable(rest)
            }
            _ => true,
        })
    }

    pub fn allows_value(&mut self, grammar: &Grammar, id: Id, text: &str, context: &dyn Context) -> bool {
        id == TEXT || self.patterns.is_nullable(id) && trim(text).is_empty() || {
            let rest = self.after_text(grammar, id, text, context);
            self.patterns.is_nullable(rest)
        }
    }
}

fn close(patterns: &mut Patterns, known: &mut HashMap<(Id, Id), Id>, id: Id, missing: Id) -> Id {
    if !patterns.has(id, kind::ATTRIBUTE) {
        return id;
    } else if let Some(closed) = known.get(&(id, missing)) {
        return *closed;
    }
    let closed = match patterns.get(id).clone() {
        Pattern::Attribute { .. } => return missing,
        pattern => patterns.rebuild(id, pattern, |patterns, operand| close(patterns, known, operand, missing)),
    };
    known.insert((id, missing), closed);
    closed
}
