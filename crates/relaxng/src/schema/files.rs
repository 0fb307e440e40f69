//! The files of a schema, and the annotations in them.

use std::rc::Rc;

use crate::document::{Element, SchemaError, Violation};

/// A foreign element in a schema, such as a Schematron pattern.
#[derive(Debug)]
pub struct Annotation {
    /// The file that it is in.
    pub url: String,
    /// It declares every prefix that is in scope.
    pub element: Element,
}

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

pub fn located(files: &[Rc<File>], Violation { location, message, .. }: Violation) -> SchemaError {
    SchemaError { url: files[location.file as usize].url.clone(), position: location.position, message }
}
