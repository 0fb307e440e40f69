//! Runs the validator on many documents in one call.
//!
//! The crate forgets what it has learnt about a schema when a call ends, and for TEI that is nearly all of
//! the work. So the schema is wrapped in one for `<all><one>DOCUMENT</one>...</all>`, whose children are
//! handed over as they come.

use std::cell::{Cell, RefCell};
use std::iter;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use teixml::relaxng::{
    self, CompiledSchema, Content, DatatypeError, DatatypeRegistry, ExpandedName, SchemaSource, SchemaSyntax,
    ValidationError,
};
use url::Url;

use super::datatypes;
use crate::xml::tree::{Element, Node, QName};
use crate::xml::write::escape;
use crate::xml_names::RELAX_NG_NAMESPACE;

const OURS: &str = "urn:collectionfs:validation";

/// The validator remembers each attribute value, so it is started afresh after this many elements.
const STREAM_ELEMENTS: usize = 300_000;

/// The validator recurses once for each level of a document.
const STREAM_STACK: usize = 16 << 20;

/// The schema to compile in place of the one at `url`. It has no default namespace, which the compact syntax
/// would inherit.
pub fn wrapper(url: &Url) -> SchemaSource {
    let mut text = format!(
        r#"<r:element name="c:all" xmlns:c="{OURS}" xmlns:r="{RELAX_NG_NAMESPACE}">
        <r:zeroOrMore><r:element name="c:one"><r:externalRef href=""#
    );
    escape(&mut text, url.as_str(), true);
    SchemaSource::new(text + r#""/></r:element></r:zeroOrMore></r:element>"#, OURS, SchemaSyntax::Xml)
}

/// An element in the form that the validator asks for, which can go to another thread.
#[derive(Clone)]
pub struct RngElement {
    /// The number by which errors refer to the element. A document's elements are counted in order from 1.
    pub number: usize,
    pub name: ExpandedName,
    pub attributes: Vec<(ExpandedName, String)>,
    pub children: Vec<Content<Arc<RngElement>>>,
    pub bindings: Arc<Vec<(String, String)>>,
}

pub fn expanded(namespace: &str, local: &str) -> ExpandedName {
    ExpandedName::new(Some(namespace).filter(|namespace| !namespace.is_empty()), local)
}

impl RngElement {
    pub fn of(root: &Element) -> Arc<Self> {
        Self::numbered(root, &Arc::default(), &mut 0)
    }

    pub fn empty(name: ExpandedName, number: usize) -> Self {
        Self { number, name, attributes: Vec::new(), children: Vec::new(), bindings: Arc::default() }
    }

    pub fn elements(&self) -> impl DoubleEndedIterator<Item = &Arc<Self>> {
        self.children.iter().filter_map(|child| if let Content::Element(item) = child { Some(item) } else { None })
    }

    fn numbered(
        Element { tag, children: nodes, .. }: &Element,
        outer: &Arc<Vec<(String, String)>>,
        count: &mut usize,
    ) -> Arc<Self> {
        *count += 1;
        let (number, mut bindings, mut children) = (*count, outer.clone(), Vec::with_capacity(nodes.len()));
        if !tag.declarations.is_empty() {
            Arc::make_mut(&mut bindings).extend_from_slice(&tag.declarations);
        }
        for node in nodes {
            match (node, children.last_mut()) {
                (Node::Element(child), _) => children.push(Content::Element(Self::numbered(child, &bindings, count))),
                (Node::Text(text), Some(Content::Text(before))) => before.push_str(text),
                (Node::Text(text), _) if !text.is_empty() => children.push(Content::Text(text.to_string())),
                _ => {}
            }
        }
        let name = |name: &QName| expanded(&name.namespace, &name.local);
        let attributes = tag.attributes.iter().map(|found| (name(&found.name), found.value.clone())).collect();
        Arc::new(Self { number, name: name(&tag.name), attributes, children, bindings })
    }

    fn last_number(&self) -> usize {
        self.elements().next_back().map_or(self.number, |last| last.last_number())
    }
}

type Documents<'a> = Box<dyn Iterator<Item = Content<Arc<RngElement>>> + 'a>;

/// What the elements of one call share.
struct Feed<'a> {
    /// The children of `all`.
    documents: RefCell<Option<Documents<'a>>>,
    has_erred: &'a Cell<bool>,
}

struct FeedElement<'a, 'b> {
    item: Arc<RngElement>,
    feed: &'a Feed<'b>,
}

impl relaxng::Element for FeedElement<'_, '_> {
    type Location = usize;

    fn name(&self) -> ExpandedName {
        self.item.name.clone()
    }

    fn attributes(&self) -> impl Iterator<Item = (ExpandedName, String)> {
        self.item.attributes.iter().cloned()
    }

    fn children(&self) -> impl Iterator<Item = Content<Self>> {
        // The first element to be asked is `all`.
        let documents = self.feed.documents.take().into_iter().flatten();
        documents.chain(self.item.children.iter().cloned()).map(|child| match child {
            Content::Element(item) => Content::Element(Self { item, feed: self.feed }),
            Content::Text(text) => Content::Text(text),
        })
    }

    /// The validator asks for this with each error, and at no other time.
    fn location(&self) -> Option<usize> {
        self.feed.has_erred.set(true);
        Some(self.item.number)
    }

    fn namespace_bindings(&self) -> impl Iterator<Item = (String, String)> {
        self.item.bindings.iter().cloned()
    }
}

pub type Errors = Result<Vec<ValidationError<usize>>, DatatypeError>;

/// The errors of some documents.
pub fn run(
    schema: &CompiledSchema,
    types: &DatatypeRegistry,
    roots: impl IntoIterator<Item = Arc<RngElement>>,
) -> Errors {
    run_watched(schema, types, roots.into_iter(), &Cell::new(false))
}

fn run_watched(
    schema: &CompiledSchema,
    types: &DatatypeRegistry,
    roots: impl Iterator<Item = Arc<RngElement>>,
    has_erred: &Cell<bool>,
) -> Errors {
    let ours = |local, children| Arc::new(RngElement { children, ..RngElement::empty(expanded(OURS, local), 0) });
    let documents = roots.map(|root| Content::Element(ours("one", vec![Content::Element(root)])));
    // The validator looks past the first child before it checks that, so the first must not be a document.
    let documents = iter::once(Content::Text(" ".to_owned())).chain(documents);
    let feed = Feed { documents: RefCell::new(Some(Box::new(documents))), has_erred };
    relaxng::validate(schema, types, &FeedElement { item: ours("all", Vec::new()), feed: &feed })
}

/// One long call of the validator, in a thread that waits for the next document. It ends when this is dropped.
pub struct ValidatorThread {
    documents: Sender<Arc<RngElement>>,
    verdicts: Receiver<bool>,
    elements: usize,
}

impl ValidatorThread {
    pub fn start(schema: Arc<CompiledSchema>) -> Option<Self> {
        let ((documents, inbox), (outbox, verdicts)) = (channel(), channel());
        let serve = move || {
            let has_erred = Cell::new(false);
            // When the validator asks for a document, it has finished with the one before.
            let next = || outbox.send(!has_erred.take()).ok().and_then(|()| inbox.recv().ok());
            drop(run_watched(&schema, &datatypes::registry(None), iter::from_fn(next), &has_erred));
        };
        std::thread::Builder::new().stack_size(STREAM_STACK).spawn(serve).ok()?;
        verdicts.recv().ok().map(|_| Self { documents, verdicts, elements: 0 })
    }

    pub fn accepts(&mut self, root: &Arc<RngElement>) -> bool {
        self.elements += root.last_number();
        self.documents.send(root.clone()).is_ok() && self.verdicts.recv() == Ok(true)
    }

    pub fn needs_restart(&self) -> bool {
        self.elements > STREAM_ELEMENTS
    }
}
