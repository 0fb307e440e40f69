//! Where a parser's events go.

use std::rc::Rc;

use super::tree::{Node, QName, Tag};

/// Takes a document's content in order, to make a tree of it or to write it out.
pub trait Sink {
    /// A sink that keeps names may give one shared copy of each.
    fn intern(&mut self, name: QName) -> Rc<QName> {
        Rc::new(name)
    }

    fn start(&mut self, tag: Tag);

    fn end(&mut self);

    /// One run of text may come in several pieces.
    fn text(&mut self, text: &str);

    /// A comment or a processing instruction.
    fn push(&mut self, node: Node);
}
