//! Simplified patterns. Each is stored once, so two are equal if their ids are, and a derivative can be remembered.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u32);

pub const NOT_ALLOWED: Id = Id(0);
pub const EMPTY: Id = Id(1);
pub const TEXT: Id = Id(2);

/// One node of a pattern. The `u32`s are indexes into the grammar's tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Pattern {
    NotAllowed,
    Empty,
    Text,
    /// The operands are sorted and distinct, and none is a choice. That keeps the number of derivatives finite.
    Choice(Rc<[Id]>),
    Group(Id, Id),
    Interleave(Id, Id),
    OneOrMore(Id),
    List(Id),
    /// `is_any` says that every text matches, so that none has to be kept.
    Data {
        datatype: u32,
        except: Id,
        is_any: bool,
    },
    Value(u32),
    Attribute {
        names: u32,
        value: Id,
    },
    Element(u32),
    /// The content of an element that matches several patterns, with the index of the one that it is for.
    Branch(Id, u32),
}

/// The kinds of pattern that occur in a pattern, not counting what is inside its elements, attributes and lists.
pub mod kind {
    pub type Kinds = u16;

    pub const EMPTY: Kinds = 1;
    pub const TEXT: Kinds = 1 << 1;
    pub const GROUP: Kinds = 1 << 2;
    pub const INTERLEAVE: Kinds = 1 << 3;
    pub const ONE_OR_MORE: Kinds = 1 << 4;
    pub const LIST: Kinds = 1 << 5;
    pub const DATA: Kinds = 1 << 6;
    pub const VALUE: Kinds = 1 << 7;
    pub const ATTRIBUTE: Kinds = 1 << 8;
    pub const ELEMENT: Kinds = 1 << 9;
    /// A list, data or value that some text does not match.
    pub const SELECTIVE: Kinds = 1 << 10;
    pub const TYPED: Kinds = LIST | DATA | VALUE;
}

#[derive(Clone, Debug)]
struct Entry {
    pattern: Pattern,
    kinds: kind::Kinds,
    is_nullable: bool,
}

#[derive(Clone, Debug)]
pub struct Patterns {
    entries: Vec<Entry>,
    ids: HashMap<Pattern, Id>,
    /// The number of patterns and of their operands, as a measure of memory.
    pub size: usize,
}

impl Default for Patterns {
    fn default() -> Self {
        let mut patterns = Self { entries: Vec::new(), ids: HashMap::new(), size: 0 };
        for pattern in [Pattern::NotAllowed, Pattern::Empty, Pattern::Text] {
            patterns.intern(pattern);
        }
        patterns
    }
}

impl Patterns {
    pub fn get(&self, id: Id) -> &Pattern {
        &self.entries[id.0 as usize].pattern
    }

    pub fn has(&self, id: Id, kinds: kind::Kinds) -> bool {
        self.kinds(id) & kinds != 0
    }

    fn kinds(&self, id: Id) -> kind::Kinds {
        self.entries[id.0 as usize].kinds
    }

    /// Whether the pattern matches empty content.
    pub fn is_nullable(&self, id: Id) -> bool {
        self.entries[id.0 as usize].is_nullable
    }

    pub fn intern(&mut self, pattern: Pattern) -> Id {
        if let Some(id) = self.ids.get(&pattern) {
            return *id;
        }
        let both = |own, a, b| (own | self.kinds(a) | self.kinds(b), self.is_nullable(a) && self.is_nullable(b));
        let (kinds, is_nullable) = match pattern {
            Pattern::NotAllowed => (0, false),
            Pattern::Empty => (kind::EMPTY, true),
            Pattern::Text => (kind::TEXT, true),
            Pattern::Choice(ref all) => {
                self.size += all.len() / 8;
                all.iter().fold((0, false), |sum, id| (sum.0 | self.kinds(*id), sum.1 || self.is_nullable(*id)))
            }
            Pattern::Group(a, b) => both(kind::GROUP, a, b),
            Pattern::Interleave(a, b) => both(kind::INTERLEAVE, a, b),
            Pattern::OneOrMore(inner) => both(kind::ONE_OR_MORE, inner, inner),
            Pattern::Branch(inner, _) => both(0, inner, inner),
            Pattern::List(_) => (kind::LIST | kind::SELECTIVE, false),
            Pattern::Data { is_any: true, .. } => (kind::DATA, false),
            Pattern::Data { .. } => (kind::DATA | kind::SELECTIVE, false),
            Pattern::Value(_) => (kind::VALUE | kind::SELECTIVE, false),
            Pattern::Attribute { .. } => (kind::ATTRIBUTE, false),
            Pattern::Element(_) => (kind::ELEMENT, false),
        };
        let id = Id(self.entries.len() as u32);
        self.entries.push(Entry { pattern: pattern.clone(), kinds, is_nullable });
        self.ids.insert(pattern, id);
        self.size += 1;
        id
    }

    /// The operands of a choice, or else the pattern itself.
    pub fn alternatives<'a>(&'a self, id: &'a Id) -> &'a [Id] {
        match self.get(*id) {
            Pattern::Choice(all) => all,
            Pattern::NotAllowed => &[],
            _ => std::slice::from_ref(id),
        }
    }

    pub fn choice(&mut self, operands: &[Id]) -> Id {
        if let [only] = operands {
            return *only;
        }
        let mut all = Vec::with_capacity(operands.len());
        operands.iter().for_each(|operand| all.extend_from_slice(self.alternatives(operand)));
        all.sort_unstable();
        all.dedup();
        match all[..] {
            [] => NOT_ALLOWED,
            [only] => only,
            _ => self.intern(Pattern::Choice(all.into())),
        }
    }

    pub fn group(&mut self, a: Id, b: Id) -> Id {
        self.pair(a, b, Pattern::Group)
    }

    pub fn interleave(&mut self, a: Id, b: Id) -> Id {
        self.pair(a, b, Pattern::Interleave)
    }

    fn pair(&mut self, a: Id, b: Id, join: fn(Id, Id) -> Pattern) -> Id {
        match (a, b) {
            (NOT_ALLOWED, _) | (_, NOT_ALLOWED) => NOT_ALLOWED,
            (EMPTY, only) | (only, EMPTY) => only,
            _ => self.intern(join(a, b)),
        }
    }

    pub fn one_or_more(&mut self, inner: Id) -> Id {
        if matches!(inner, NOT_ALLOWED | EMPTY) { inner } else { self.intern(Pattern::OneOrMore(inner)) }
    }

    pub fn branch(&mut self, inner: Id, index: u32) -> Id {
        if inner == NOT_ALLOWED { inner } else { self.intern(Pattern::Branch(inner, index)) }
    }

    /// Builds `pattern` again with `map` applied to each operand. If it is no choice, group, interleave, repetition or
    /// branch, the result is its own `id`.
    pub fn rebuild(&mut self, id: Id, pattern: Pattern, mut map: impl FnMut(&mut Self, Id) -> Id) -> Id {
        match pattern {
            Pattern::Choice(all) => {
                let all: Vec<Id> = all.iter().map(|operand| map(self, *operand)).collect();
                self.choice(&all)
            }
            Pattern::Group(a, b) => {
                let (a, b) = (map(self, a), map(self, b));
                self.group(a, b)
            }
            Pattern::Interleave(a, b) => {
                let (a, b) = (map(self, a), map(self, b));
                self.interleave(a, b)
            }
            Pattern::OneOrMore(inner) => {
                let inner = map(self, inner);
                self.one_or_more(inner)
            }
            Pattern::Branch(inner, index) => {
                let inner = map(self, inner);
                self.branch(inner, index)
            }
            _ => id,
        }
    }

    /// Copies a derivative from `other`. Both began as copies of `origin`, whose ids they share.
    pub fn import(&mut self, id: Id, other: &Self, origin: &Self, known: &mut HashMap<Id, Id>) -> Id {
        if (id.0 as usize) < origin.entries.len() {
            return id;
        } else if let Some(copy) = known.get(&id) {
            return *copy;
        }
        let copy = self.rebuild(id, other.get(id).clone(), |own, operand| own.import(operand, other, origin, known));
        known.insert(id, copy);
        copy
    }

    /// The patterns of these kinds that occur in `id`, each once.
    pub fn leaves(&self, id: Id, kinds: kind::Kinds) -> Vec<Id> {
        self.search(id, |id| self.has(id, kinds), |_| true)
    }

    /// The leaves that are reached through patterns that are `wanted`. The second half of a group counts only if
    /// `passes` its first.
    pub fn search(&self, id: Id, wanted: impl Fn(Id) -> bool, passes: impl Fn(Id) -> bool) -> Vec<Id> {
        let (mut found, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![id]);
        while let Some(id) = pending.pop() {
            if !wanted(id) || !seen.insert(id) {
                continue;
            }
            match *self.get(id) {
                Pattern::Choice(ref all) => pending.extend(all.iter().rev()),
                Pattern::Group(a, _) if !passes(a) => pending.push(a),
                Pattern::Group(a, b) | Pattern::Interleave(a, b) => pending.extend([b, a]),
                Pattern::OneOrMore(inner) | Pattern::Branch(inner, _) => pending.push(inner),
                _ => found.push(id),
            }
        }
        found
    }
}
