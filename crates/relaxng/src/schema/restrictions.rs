//! The restrictions of section 7.
//!
//! They hold for the simplified schema, but an error must name a place in the written one. So they are checked while
//! each pattern is built, and what is found counts only if that pattern is still there in the end.

use std::rc::Rc;

use hashbrown::HashSet;

use super::terms::Checked;
use crate::document::{Location, Violation};
use crate::grammar::Tables;
use crate::names::{Name, NameClass};
use crate::patterns::{Id, Pattern, Patterns, kind};

const KINDS: [(kind::Kinds, &str); 10] = [
    (kind::ATTRIBUTE, "an attribute"),
    (kind::ELEMENT, "an element"),
    (kind::TEXT, "`text`"),
    (kind::LIST, "a list"),
    (kind::DATA, "a datatype"),
    (kind::VALUE, "a value"),
    (kind::INTERLEAVE, "an interleave"),
    (kind::GROUP, "a group"),
    (kind::ONE_OR_MORE, "a repetition"),
    (kind::EMPTY, "something that is optional or empty"),
];

/// The restrictions that a pattern breaks, and those that it would break in some contexts.
#[derive(Clone, Default)]
pub struct Restrictions {
    violation: Option<Rc<Violation>>,
    /// Data beside other content, which only a list allows (7.2).
    string_sequence: Option<Location>,
    /// An attribute in a group or an interleave, which must not be repeated (7.1.2).
    has_grouped_attribute: bool,
    /// An attribute with a wildcard, which must be repeated (7.3).
    lone_wildcard: Option<Location>,
}

/// A group or an interleave, without its empty operands.
pub struct Sequence {
    pub operands: Vec<(Id, Location)>,
    pub is_interleaved: bool,
}

impl Restrictions {
    pub fn add(&mut self, other: Self) {
        self.violation = self.violation.take().or(other.violation);
        self.string_sequence = self.string_sequence.or(other.string_sequence);
        self.has_grouped_attribute |= other.has_grouped_attribute;
        self.lone_wildcard = self.lone_wildcard.or(other.lone_wildcard);
    }

    fn refuse(&mut self, location: Location, message: impl Into<String>) {
        self.violation.get_or_insert_with(|| Rc::new(location.violation(message)));
    }

    fn forbid(&mut self, patterns: &Patterns, inner: Id, kinds: kind::Kinds, location: Location, owner: &str) {
        if let Some((_, what)) = KINDS.iter().find(|(kind, _)| patterns.has(inner, kinds & kind)) {
            self.refuse(location, format!("{owner} cannot hold {what}"));
        }
    }

    fn forbid_string_sequence(&mut self) {
        if let Some(location) = self.string_sequence {
            let message = "outside a list, a datatype, a value or a list cannot be repeated, or stand beside text, \
                           an element or another of its kind";
            self.refuse(location, message);
        }
    }

    /// The restrictions of `id`, where these are those of its one operand.
    pub fn wrapped(mut self, id: Id, location: Location, patterns: &Patterns, tables: &Tables) -> Self {
        match *patterns.get(id) {
            Pattern::OneOrMore(inner) => {
                if self.has_grouped_attribute {
                    self.refuse(location, "a group or an interleave that holds an attribute cannot be repeated");
                }
                self.string_sequence = self.string_sequence.or(patterns.has(inner, kind::TYPED).then_some(location));
                self.lone_wildcard = None;
            }
            Pattern::Attribute { names, value } => {
                self.forbid(patterns, value, kind::ATTRIBUTE | kind::ELEMENT, location, "an attribute");
                self.forbid_string_sequence();
                self.lone_wildcard = tables.classes[names as usize].has_wildcard().then_some(location);
            }
            Pattern::List(inner) => {
                let forbidden = kind::LIST | kind::ELEMENT | kind::ATTRIBUTE | kind::TEXT | kind::INTERLEAVE;
                self.forbid(patterns, inner, forbidden, location, "a list");
                self.string_sequence = None;
            }
            Pattern::Data { except, .. } => {
                self.forbid(patterns, except, !(kind::DATA | kind::VALUE), location, "the exception to a datatype");
            }
            _ => {}
        }
        self
    }

    /// `class_of` gives the name class of an element.
    pub fn add_sequence(
        &mut self,
        sequence: &Sequence,
        patterns: &Patterns,
        tables: &Tables,
        class_of: impl Fn(u32) -> u32,
    ) {
        if sequence.operands.len() < 2 {
            return;
        }
        let having = |kinds| sequence.operands.iter().filter(move |(id, _)| patterns.has(*id, kinds));
        self.has_grouped_attribute |= having(kind::ATTRIBUTE).next().is_some();
        if having(kind::TYPED | kind::TEXT | kind::ELEMENT).nth(1).is_some() {
            self.string_sequence = self.string_sequence.or(having(kind::TYPED).next().map(|(_, location)| *location));
        }
        let shared_name = |kinds| {
            // One operand alone needs no search.
            having(kinds).nth(1)?;
            let mut earlier = NameSet::default();
            having(kinds).find_map(|(id, location)| {
                let classes = patterns.leaves(*id, kinds).into_iter().filter_map(|leaf| match *patterns.get(leaf) {
                    Pattern::Attribute { names, .. } => Some(&tables.classes[names as usize]),
                    Pattern::Element(index) => Some(&tables.classes[class_of(index) as usize]),
                    _ => None,
                });
                earlier.add(classes.collect()).map(|name| (tables.names.show(name), *location))
            })
        };
        if let Some((name, location)) = shared_name(kind::ATTRIBUTE) {
            self.refuse(location, format!("the attribute {name} could occur twice on one element"));
        }
        if !sequence.is_interleaved {
            return;
        }
        if let Some((name, location)) = shared_name(kind::ELEMENT) {
            self.refuse(location, format!("the element {name} is in two operands of an interleave"));
        }
        if let Some((_, location)) = having(kind::TEXT).nth(1) {
            self.refuse(*location, "`text` is in two operands of an interleave");
        }
    }

    pub fn check_start(mut self, patterns: &Patterns, id: Id, location: Location) -> Checked<()> {
        self.forbid(patterns, id, !kind::ELEMENT, location, "a document has one root element, so `start`");
        self.verdict()
    }

    pub fn check_element(mut self) -> Checked<()> {
        self.forbid_string_sequence();
        if let Some(location) = self.lone_wildcard {
            self.refuse(location, "an attribute with a wildcard for its name must be repeatable");
        }
        self.verdict()
    }

    fn verdict(self) -> Checked<()> {
        self.violation.map_or(Ok(()), |violation| Err(Rc::unwrap_or_clone(violation)))
    }
}

#[derive(Default)]
struct NameSet<'a> {
    names: HashSet<Name>,
    /// The classes that are more than one name.
    wide: Vec<&'a NameClass>,
    all: Vec<&'a NameClass>,
}

impl<'a> NameSet<'a> {
    /// Gives a name that one of the classes shares with those that were added before.
    fn add(&mut self, classes: Vec<&'a NameClass>) -> Option<Name> {
        let shared = classes.iter().find_map(|class| match class.only_name() {
            Some(name) => {
                (self.names.contains(&name) || self.wide.iter().any(|wide| wide.contains(name))).then_some(name)
            }
            None => self.all.iter().find_map(|other| other.overlap(class)),
        });
        self.names.extend(classes.iter().filter_map(|class| class.only_name()));
        self.wide.extend(classes.iter().filter(|class| class.only_name().is_none()));
        self.all.extend(classes);
        shared
    }
}
