//! The error that every validator gives for an invalid document, and how it is traced to a file and line.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;

use crate::xml::tree::XmlTree;
use crate::xml::xpointer;

/// How many alternatives a message lists.
const LISTED: usize = 12;

pub struct Invalid {
    /// The element, by its index among its parent's elements at each level.
    pub path: Vec<usize>,
    pub message: String,
}

impl Invalid {
    /// A fault at the element, which may be from an included file.
    pub fn located(self, document: &XmlTree) -> Diagnostic {
        let lineage = xpointer::follow(document, &self.path);
        let error = Diagnostic::error(self.message).at(lineage.last().and_then(|element| element.tag.position));
        let mut includes = lineage.iter().filter_map(|element| element.tag.included_from.as_deref());
        match includes.next() {
            Some(first) => error.inside(&show_url(&includes.next_back().unwrap_or(first).0), Some(first.1)),
            None => error,
        }
    }
}

/// "a, b or c", cut short if there are many.
pub fn alternatives(mut items: Vec<String>) -> String {
    if items.len() > LISTED + 1 {
        let more = items.len() - LISTED;
        items.truncate(LISTED);
        items.push(format!("one of {more} others"));
    }
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => items.concat(),
    }
}
