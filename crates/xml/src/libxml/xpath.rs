//! XPath 1.0, for the `xpointer()` scheme.

use std::ffi::CString;
use std::ptr::null;

use super::handler::{Handled, NoLoads};
use super::hooks::{LibxmlSession, allocated, element_path, length};
use super::strings::string;
use super::sys::{self, Opaque};

/// A node that an expression selected.
pub enum Selected {
    Document,
    /// By its index among its parent's elements at each level.
    Element(Vec<usize>),
    Text(String),
    Comment(String),
    /// Its target and its data.
    Instruction(String, String),
    /// An attribute or a namespace.
    NotContent,
}

/// A document as libxml2 holds it.
pub struct Searchable(Opaque);

impl Searchable {
    /// Takes a self-contained document.
    pub fn parse(text: &str) -> Handled<Self> {
        let (length, options) = (length(text.as_bytes())?, sys::PARSE_NOENT | sys::PARSE_NONET | sys::PARSE_HUGE);
        // SAFETY: the text outlives the parse, and the tree does not depend on it.
        let parse = || unsafe { sys::xmlReadMemory(text.as_ptr().cast(), length, null(), null(), options) };
        let tree = LibxmlSession::new(&mut NoLoads).run(parse);
        if tree.is_null() { Err("it cannot be searched".to_owned()) } else { Ok(Self(tree)) }
    }

    /// The nodes in document order. `namespaces` are pairs of a prefix and its namespace.
    pub fn select(&self, expression: &str, namespaces: &[(String, String)]) -> Handled<Vec<Selected>> {
        let c_string = |text: &str| CString::new(text).unwrap_or_default();
        let mut handler = NoLoads;
        let mut session = LibxmlSession::new(&mut handler);
        // SAFETY: libxml2 copies the strings. The nodes of the result are the tree's, and are read before it is freed.
        let selected = session.run(|| unsafe {
            let context = allocated(sys::xmlXPathNewContext(self.0));
            for (prefix, namespace) in namespaces {
                sys::xmlXPathRegisterNs(context, c_string(prefix).as_ptr(), c_string(namespace).as_ptr());
            }
            let result = sys::xmlXPathNodeEval(self.0, c_string(expression).as_ptr(), context);
            let selected = result.as_ref().filter(|result| result.kind == sys::XPATH_NODE_SET).map(|result| {
                let nodes = result.nodes.as_ref().into_iter();
                nodes.flat_map(|set| (0..set.count as usize).map(|index| selected(*set.nodes.add(index)))).collect()
            });
            sys::xmlXPathFreeObject(result);
            sys::xmlXPathFreeContext(context);
            selected
        });
        selected.ok_or_else(|| session.failure.map_or("its value is not nodes".to_owned(), |failure| failure.message))
    }
}

/// # Safety
/// `node` is in a live node set. A namespace there shares only its kind with other nodes.
unsafe fn selected(node: *mut sys::LibxmlNode) -> Selected {
    // SAFETY: the caller's promise. Only kinds that have a name or content are asked for it.
    unsafe {
        let content = || string((*node).content).unwrap_or_default().into_owned();
        match (*node).kind {
            sys::DOCUMENT_NODE => Selected::Document,
            sys::ELEMENT_NODE => Selected::Element(element_path(node)),
            sys::TEXT_NODE => Selected::Text(content()),
            sys::COMMENT_NODE => Selected::Comment(content()),
            sys::INSTRUCTION_NODE => Selected::Instruction(string((*node).name).unwrap_or_default().into(), content()),
            _ => Selected::NotContent,
        }
    }
}

impl Drop for Searchable {
    fn drop(&mut self) {
        // SAFETY: the tree is ours, and nothing that refers to it outlives `select`.
        unsafe { sys::xmlFreeDoc(self.0) };
    }
}
