//! Where a parser's events go.

use std::rc::Rc;

use collectionfs_common::error::Position;

use super::dtd_facts::DtdFacts;
use crate::libxml::StartTag;
use crate::tree::{Node, QName, Tag};

/// Takes a document's content in order, to make a tree of it, to write it out or to validate it.
pub trait Sink {
    /// A sink that keeps names may give one shared copy of each.
    fn intern(&mut self, name: QName) -> Rc<QName> {
        Rc::new(name)
    }

    fn start(&mut self, tag: Tag);

    /// A sink that keeps no tag may take it from the parser's own memory, and give `true`. Then `start` is not called.
    fn start_in_place(&mut self, _tag: &StartTag, _facts: &DtdFacts) -> bool {
        false
    }

    fn end(&mut self, position: Option<Position>);

    /// One run of text may come in several pieces.
    fn text(&mut self, text: &str);

    /// A comment or a processing instruction.
    fn push(&mut self, node: Node);
}
