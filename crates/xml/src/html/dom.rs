//! The tree that html5ever builds a page in. HTML's error recovery moves nodes about, so the page cannot be streamed.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;

use ego_tree::{NodeId, NodeMut, Tree};
use html5ever::tendril::StrTendril;
use html5ever::tree_builder::{ElementFlags, NodeOrText, QuirksMode, TreeSink};
use html5ever::{Attribute, QualName, local_name, ns};

pub enum HtmlNode {
    Element(Rc<QualName>, Vec<Attribute>),
    Text(StrTendril),
    Comment(StrTendril),
    /// The document, or the contents of a `template`, which are that element's first child.
    Fragment,
}

/// How the parser refers to a node. It asks for the names of open elements very often, so the name is kept here.
#[derive(Clone)]
pub struct Handle {
    pub id: NodeId,
    /// Empty for a node that is no element.
    name: Rc<QualName>,
    /// The element is MathML's `annotation-xml`, and says that it holds HTML.
    is_integration_point: bool,
}

pub struct Dom {
    tree: RefCell<Tree<HtmlNode>>,
    document: Handle,
    /// A tag such as `<div/>` left its element open.
    pub has_unclosed_tag: Cell<bool>,
}

impl Dom {
    pub fn new() -> Self {
        let (tree, name) = (Tree::new(HtmlNode::Fragment), Rc::new(QualName::new(None, ns!(), local_name!(""))));
        let document = Handle { id: tree.root().id(), name, is_integration_point: false };
        Self { tree: RefCell::new(tree), document, has_unclosed_tag: Cell::new(false) }
    }

    fn with<T>(&self, handle: &Handle, work: impl FnOnce(NodeMut<HtmlNode>) -> T) -> T {
        work(self.tree.borrow_mut().get_mut(handle.id).expect("a handle names a node of this tree"))
    }

    fn unnamed(&self, id: NodeId) -> Handle {
        Handle { id, ..self.document.clone() }
    }

    fn orphan(&self, node: HtmlNode) -> NodeId {
        self.tree.borrow_mut().orphan(node).id()
    }
}

/// Adds `text` to `node` if that is a text node, and returns whether it was.
fn extend_text(node: Option<NodeMut<HtmlNode>>, text: &StrTendril) -> bool {
    let Some(mut node) = node else { return false };
    let HtmlNode::Text(earlier) = node.value() else { return false };
    earlier.push_tendril(text);
    true
}

impl TreeSink for Dom {
    type Handle = Handle;
    type Output = Tree<HtmlNode>;
    type ElemName<'a> = &'a QualName;

    fn finish(self) -> Tree<HtmlNode> {
        self.tree.into_inner()
    }

    fn parse_error(&self, message: Cow<'static, str>) {
        self.has_unclosed_tag.set(self.has_unclosed_tag.get() || message.contains("self-closing"));
    }

    fn get_document(&self) -> Handle {
        self.document.clone()
    }

    fn elem_name<'a>(&'a self, target: &'a Handle) -> &'a QualName {
        &target.name
    }

    fn same_node(&self, one: &Handle, other: &Handle) -> bool {
        one.id == other.id
    }

    fn is_mathml_annotation_xml_integration_point(&self, handle: &Handle) -> bool {
        handle.is_integration_point
    }

    fn create_element(&self, name: QualName, attributes: Vec<Attribute>, flags: ElementFlags) -> Handle {
        let name = Rc::new(name);
        let id = self.orphan(HtmlNode::Element(name.clone(), attributes));
        let element = Handle { id, name, is_integration_point: flags.mathml_annotation_xml_integration_point };
        if flags.template {
            self.with(&element, |mut template| _ = template.append(HtmlNode::Fragment));
        }
        element
    }

    fn create_comment(&self, text: StrTendril) -> Handle {
        self.unnamed(self.orphan(HtmlNode::Comment(text)))
    }

    /// HTML reads a processing instruction as a comment, so only an XML parser calls this.
    fn create_pi(&self, _: StrTendril, _: StrTendril) -> Handle {
        self.unnamed(self.orphan(HtmlNode::Fragment))
    }

    fn get_template_contents(&self, template: &Handle) -> Handle {
        self.unnamed(self.with(template, |mut node| node.first_child().map_or(template.id, |contents| contents.id())))
    }

    fn append(&self, parent: &Handle, child: NodeOrText<Handle>) {
        self.with(parent, |mut parent| match child {
            NodeOrText::AppendNode(child) => _ = parent.append_id(child.id),
            NodeOrText::AppendText(text) => {
                if !extend_text(parent.last_child(), &text) {
                    parent.append(HtmlNode::Text(text));
                }
            }
        });
    }

    fn append_before_sibling(&self, sibling: &Handle, new: NodeOrText<Handle>) {
        if let NodeOrText::AppendNode(new) = &new {
            self.remove_from_parent(new);
        }
        self.with(sibling, |mut sibling| match new {
            NodeOrText::AppendNode(new) => _ = sibling.insert_id_before(new.id),
            NodeOrText::AppendText(text) => {
                if !extend_text(sibling.prev_sibling(), &text) {
                    sibling.insert_before(HtmlNode::Text(text));
                }
            }
        });
    }

    fn append_based_on_parent_node(&self, element: &Handle, previous: &Handle, child: NodeOrText<Handle>) {
        match self.with(element, |mut element| element.parent().is_some()) {
            true => self.append_before_sibling(element, child),
            false => self.append(previous, child),
        }
    }

    fn add_attrs_if_missing(&self, target: &Handle, more: Vec<Attribute>) {
        self.with(target, |mut target| {
            if let HtmlNode::Element(_, attributes) = target.value() {
                let present: HashSet<_> = attributes.iter().map(|attribute| attribute.name.clone()).collect();
                attributes.extend(more.into_iter().filter(|attribute| !present.contains(&attribute.name)));
            }
        });
    }

    fn remove_from_parent(&self, target: &Handle) {
        self.with(target, |mut target| target.detach());
    }

    fn reparent_children(&self, from: &Handle, to: &Handle) {
        while let Some(child) = self.with(from, |mut from| from.first_child().map(|child| child.id())) {
            self.with(to, |mut to| _ = to.append_id(child));
        }
    }

    // The XHTML has no DOCTYPE, and the quirks mode matters only to the parser, which keeps it too.
    fn append_doctype_to_document(&self, _: StrTendril, _: StrTendril, _: StrTendril) {}

    fn set_quirks_mode(&self, _: QuirksMode) {}
}
