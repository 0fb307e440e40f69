//! From a schema's files to its grammar. The numbers of sections are those of the RELAX NG specification.

mod definitions;
mod files;
mod grammars;
mod ids;
mod name_classes;
mod patterns;
mod reader;
mod restrictions;
mod simplify;
mod syntax;
mod terms;

use std::rc::Rc;

use definitions::Definition;
pub use files::Annotation;
use files::{File, located};
use reader::Reader;
use terms::Term;

use crate::document::{Loader, SchemaError, Source};
use crate::grammar::{Grammar, Tables};

/// A schema whose files have all been read, and whose syntax is correct.
#[derive(Debug)]
pub struct Schema {
    files: Vec<Rc<File>>,
    start: Term,
    definitions: Vec<Definition>,
    tables: Tables,
}

impl Schema {
    /// Reads a schema, and through `loader` the files that it refers to.
    pub fn load(source: Source, loader: &mut dyn Loader) -> Result<Self, SchemaError> {
        let mut reader = Reader::new(loader);
        let start = reader.add_file(source).and_then(|file| reader.in_file(file, "", Reader::pattern));
        let start = start.map_err(|violation| located(&reader.files, violation))?;
        Ok(Self { files: reader.files, start, definitions: reader.definitions.all, tables: reader.tables })
    }

    /// The outermost elements in these namespaces: in the order of each file, and each file once.
    pub fn annotations(&self, namespaces: &[&str]) -> Vec<Annotation> {
        self.files.iter().flat_map(|file| file.annotations(namespaces)).collect()
    }

    /// Simplifies the schema and checks the restrictions of section 7. With `checks_ids`, its validators also check
    /// ids and references to them, as RELAX NG DTD Compatibility says.
    pub fn compile(self, checks_ids: bool) -> Result<Grammar, SchemaError> {
        let grammar = simplify::simplify(&self.start, &self.definitions, self.tables);
        let mut grammar = grammar.map_err(|violation| located(&self.files, violation))?;
        match checks_ids.then(|| ids::types(&grammar)) {
            Some(Ok(ids)) => grammar.ids = ids,
            Some(Err(violation)) => grammar.ids_unchecked = Some(located(&self.files, violation)),
            None => {}
        }
        Ok(grammar)
    }
}
