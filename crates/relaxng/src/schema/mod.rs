//! From a schema's files to its grammar. The numbers of sections are those of the RELAX NG specification.

mod definitions;
mod files;
mod ids;
mod name_classes;
mod read;
mod restrictions;
mod simplify;
mod syntax;

use std::cell::Cell;
use std::fmt::{self, Debug};
use std::rc::Rc;

use definitions::Definition;
use files::File;
pub(crate) use ids::IdTypes;
pub(crate) use name_classes::XMLNS_NAMESPACE;
pub(crate) use syntax::check_library;

use crate::datatypes::{Datatype, Value};
use crate::document::{Element, Loader, Location, SchemaError, Source, Violation};
use crate::names::{NameClass, Names};
use crate::patterns::{Id, Patterns};
use crate::validate::Derivatives;

type Checked<T> = Result<T, Violation>;

/// A pattern as it is written, but with its files read, its names resolved and its shorthands spelled out.
#[derive(Debug)]
struct Term {
    form: Form,
    location: Location,
}

/// The numbers are indexes into the [`Tables`], or into the definitions.
#[derive(Debug)]
enum Form {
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

/// What a `value` pattern holds.
#[derive(Debug)]
pub(crate) struct Literal {
    pub datatype: u32,
    pub value: Value<'static>,
    pub text: String,
}

/// What patterns refer to by number.
#[derive(Debug, Default)]
pub(crate) struct Tables {
    pub names: Names,
    pub classes: Vec<NameClass>,
    pub datatypes: Vec<Datatype>,
    pub literals: Vec<Literal>,
}

/// A schema whose files have all been read, and whose syntax is correct.
#[derive(Debug)]
pub struct Schema {
    files: Vec<Rc<File>>,
    start: Term,
    definitions: Vec<Definition>,
    tables: Tables,
}

/// A foreign element in a schema, such as a Schematron pattern.
#[derive(Debug)]
pub struct Annotation {
    /// The file that it is in.
    pub url: String,
    /// It declares every prefix that is in scope.
    pub element: Element,
}

impl Schema {
    /// Reads a schema, and through `loader` the files that it refers to.
    pub fn load(source: Source, loader: &mut dyn Loader) -> Result<Self, SchemaError> {
        read::Reader::schema(source, loader)
    }

    /// The outermost elements in these namespaces: in the order of each file, and each file once.
    pub fn annotations(&self, namespaces: &[&str]) -> Vec<Annotation> {
        self.files.iter().flat_map(|file| file.annotations(namespaces)).collect()
    }

    /// Simplifies the schema and checks the restrictions of section 7. With `checks_ids`, its validators also check
    /// ids and references to them, as RELAX NG DTD Compatibility says.
    pub fn compile(self, checks_ids: bool) -> Result<Grammar, SchemaError> {
        let located = |violation| files::located(&self.files, violation);
        let simplified = simplify::simplify(&self).map_err(located)?;
        let ids = if checks_ids { ids::types(&simplified, &self.tables) } else { Ok(IdTypes::new()) };
        let (ids, ids_unchecked) = match ids {
            Ok(ids) => (ids, None),
            Err(violation) => (IdTypes::new(), Some(located(violation))),
        };
        let simplify::Simplified { patterns, start, elements, .. } = simplified;
        Ok(Grammar { tables: self.tables, patterns, start, elements, ids, ids_unchecked, learnt: Cell::new(None) })
    }
}

#[derive(Debug)]
pub(crate) struct ElementPattern {
    pub names: u32,
    pub content: Id,
    /// Whether `start` leads to it, once every `notAllowed` has had its effect.
    pub is_reachable: bool,
    location: Location,
}

/// A compiled schema, for any number of [`Validator`](crate::Validator)s.
pub struct Grammar {
    pub(crate) tables: Tables,
    pub(crate) patterns: Patterns,
    pub(crate) start: Id,
    pub(crate) elements: Vec<ElementPattern>,
    pub(crate) ids: IdTypes,
    ids_unchecked: Option<SchemaError>,
    /// What the last validator left for the next.
    pub(crate) learnt: Cell<Option<Box<Derivatives>>>,
}

impl Grammar {
    /// Why names do not tell which attributes are ids, so that none is checked. A correct schema may be like that.
    pub fn ids_unchecked(&self) -> Option<&SchemaError> {
        self.ids_unchecked.as_ref()
    }

    pub(crate) fn class(&self, index: u32) -> &NameClass {
        &self.tables.classes[index as usize]
    }
}

impl Debug for Grammar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Grammar").field("elements", &self.elements.len()).finish_non_exhaustive()
    }
}
