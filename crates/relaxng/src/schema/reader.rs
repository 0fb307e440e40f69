//! The state of reading a schema, and how `include` and `externalRef` lead from file to file (sections 4.5 to 4.7).

use std::rc::Rc;

use hashbrown::HashMap;

use super::definitions::Definitions;
use super::files::File;
use super::syntax::Scope;
use super::terms::Checked;
use crate::chars::{XML_NAMESPACE, trim};
use crate::compact;
use crate::document::{Loader, Location, MAX_NESTING, NAMESPACE, Source, Syntax};
use crate::grammar::Tables;

/// A file counts each time that it is referred to, so a few small files can make a huge schema.
const MAX_ELEMENTS: usize = 2_000_000;

/// A library, a name and parameters.
pub type DatatypeKey = (String, String, Vec<(String, String)>);

pub struct Reader<'a> {
    loader: &'a mut dyn Loader,
    pub files: Vec<Rc<File>>,
    /// The number of the file that each URL led to.
    loaded: HashMap<String, u32>,
    open_files: Vec<u32>,
    pub tables: Tables,
    pub definitions: Definitions,
    /// The reader is inside a definition that an `include` replaces, so only the syntax is checked.
    pub is_discarding: bool,
    pub datatypes: HashMap<DatatypeKey, u32>,
    depth: usize,
    elements: usize,
}

impl<'a> Reader<'a> {
    pub fn new(loader: &'a mut dyn Loader) -> Self {
        Self {
            loader,
            files: Vec::new(),
            loaded: HashMap::new(),
            open_files: Vec::new(),
            tables: Tables::default(),
            definitions: Definitions::default(),
            is_discarding: false,
            datatypes: HashMap::new(),
            depth: 0,
            elements: 0,
        }
    }

    /// Checks an element and the limits, and then reads it with `read`.
    pub fn nested<T>(&mut self, scope: &Scope, read: impl FnOnce(&mut Self) -> Checked<T>) -> Checked<T> {
        if self.depth == MAX_NESTING {
            return Err(scope.violation(format!("the schema is nested more than {MAX_NESTING} deep")));
        } else if self.elements == MAX_ELEMENTS {
            return Err(scope.violation(format!("with all that it includes, the schema has over {MAX_ELEMENTS} parts")));
        }
        scope.check()?;
        (self.depth, self.elements) = (self.depth + 1, self.elements + 1);
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// Adds a file, and gives its number. Even a file with an error gets one, so that the error can name it.
    pub fn add_file(&mut self, Source { url, syntax }: Source) -> Checked<u32> {
        if let Some(known) = self.files.iter().position(|file| file.url == url) {
            return Ok(known as u32);
        }
        let (file, is_compact) = (self.files.len() as u32, matches!(syntax, Syntax::Compact(_)));
        let root = match syntax {
            Syntax::Xml(root) => Ok(root),
            Syntax::Compact(text) => compact::translate(&url, &text),
        };
        let error =
            root.as_ref().err().map(|error| Location { file, position: error.position }.violation(&error.message));
        self.files.push(Rc::new(File { url, root: root.unwrap_or_default(), is_compact }));
        error.map_or(Ok(file), Err)
    }

    /// Reads a file's root with `read`. `namespace` is the `ns` that the file inherits.
    pub fn in_file<T>(
        &mut self,
        number: u32,
        namespace: &str,
        read: impl FnOnce(&mut Self, &Scope) -> Checked<T>,
    ) -> Checked<T> {
        let file = self.files[number as usize].clone();
        let scope = Scope::of_root(&file, number, namespace);
        if file.root.name.namespace != NAMESPACE {
            return Err(scope.violation(format!("the root must be in the namespace `{NAMESPACE}`")));
        }
        self.open_files.push(number);
        let result = read(self, &scope);
        self.open_files.pop();
        result
    }

    /// Loads the file that an element's `href` names.
    pub fn follow(&mut self, scope: &Scope) -> Checked<u32> {
        let href = scope.required("href")?;
        if href.contains('#') {
            return Err(scope.violation(format!("the reference `{href}` cannot have a fragment")));
        }
        let bases = scope.ancestors().filter_map(|scope| scope.element.attribute_in(XML_NAMESPACE, "base"));
        let references: Vec<&str> = [href].into_iter().chain(bases).collect();
        let url = references
            .into_iter()
            .try_rfold(scope.file.url.clone(), |base, reference| self.loader.resolve(&base, trim(reference)));
        let url = url.map_err(|why| scope.violation(why))?;
        let number = match self.loaded.get(&url) {
            Some(number) => *number,
            None => {
                let source = self.loader.load(&url, scope.file.is_compact).map_err(|why| scope.violation(why))?;
                self.add_file(source)?
            }
        };
        self.loaded.insert(url, number);
        if self.open_files.contains(&number) {
            return Err(scope.violation(format!("`{href}` leads back to itself")));
        }
        Ok(number)
    }
}
