//! A schema between its reading and its simplification.

use crate::document::{Location, Violation};

pub type Checked<T> = Result<T, Violation>;

/// A pattern as it is written, but with its files read, its names resolved and its shorthands spelled out.
#[derive(Debug)]
pub struct Term {
    pub kind: TermKind,
    pub location: Location,
}

/// The kind of a [`Term`], with its operands. The numbers are indexes into the grammar's tables, or into the definitions.
#[derive(Debug)]
pub enum TermKind {
    NotAllowed,
    Empty,
    Text,
    Choice(Vec<Term>),
    Group(Vec<Term>),
    Interleave(Vec<Term>),
    OneOrMore(Box<Term>),
    List(Box<Term>),
    Data(u32, Option<Box<Term>>),
    Value(u32),
    Attribute(u32, Box<Term>),
    Element(u32, Box<Term>),
    Reference(usize),
}
