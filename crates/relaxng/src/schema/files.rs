//! The files of a schema, and how `include` and `externalRef` lead from one to the next (sections 4.5 to 4.7).

use std::rc::Rc;

use super::read::Reader;
use super::syntax::Scope;
use super::{Annotation, Checked};
use crate::chars::{XML_NAMESPACE, trim};
use crate::compact;
use crate::document::{Element, Location, NAMESPACE, SchemaError, Source, Syntax, Violation};

#[derive(Debug)]
pub struct File {
    pub url: String,
    pub root: Element,
    pub is_compact: bool,
}

impl File {
    pub fn annotations(&self, namespaces: &[&str]) -> Vec<Annotation> {
        let (mut found, mut in_scope, mut pending) = (Vec::new(), Vec::new(), vec![(&self.root, 0)]);
        while let Some((element, inherited)) = pending.pop() {
            in_scope.truncate(inherited);
            in_scope.extend(&element.declarations);
            if namespaces.contains(&&*element.name.namespace) {
                let mut element = element.clone();
                for (prefix, namespace) in in_scope.iter().rev() {
                    if element.declarations.iter().all(|(known, _)| known != prefix) {
                        element.declarations.push((prefix.clone(), namespace.clone()));
                    }
                }
                found.push(Annotation { url: self.url.clone(), element });
            } else {
                let first = pending.len();
                pending.extend(element.elements().map(|child| (child, in_scope.len())));
                pending[first..].reverse();
            }
        }
        found
    }
}

pub fn located(files: &[Rc<File>], Violation { location, message }: Violation) -> SchemaError {
    SchemaError { url: files[location.file as usize].url.clone(), position: location.position, message }
}

impl Reader<'_> {
    /// Gives the file's number. Even a file with an error gets one, so that the error can name it.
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
