//! The error that every validator gives for an invalid document, and how it is traced to a file and line.

use collectionfs_common::uri::show_url;

use crate::fault::Fault;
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
    pub fn located(self, document: &XmlTree) -> Fault {
        let lineage = xpointer::follow(document, &self.path);
        let fault = Fault { position: lineage.last().and_then(|element| element.tag.position), message: self.message };
        let mut includes = lineage.iter().filter_map(|element| element.tag.included_from.as_deref());
        match includes.next() {
            Some(first) => fault.inside(&show_url(&includes.next_back().unwrap_or(first).0), Some(first.1)),
            None => fault,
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
