//! Replaces each include with its content, or with its fallback.

use std::collections::HashMap;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::limits::too_deep;
use collectionfs_common::text::Charset;
use collectionfs_common::uri::show_url;
use url::Url;

use super::ancestry::Ancestry;
use super::directive::{Directive, Parse};
use super::ignored;
use crate::libxml::AttributeType;
use crate::loader::{LoadFailure, LoadFailureKind, Loader};
use crate::tree::{Element, Node, XmlTree, elements};
use crate::unparsed;
use crate::warning::Warning;
use crate::xml::expansion::too_much_added;
use crate::xml::relative::relative;
use crate::xml::source::XmlSource;
use crate::xml::xpointer::{PointerFailure, PointerIndex};
use crate::xml::{read, xpointer};
use crate::xml_names::{XINCLUDE_NAMESPACE, is_space};

/// Replaces every include in a document, which was parsed from `source`.
pub fn expand(document: XmlTree, source: &XmlSource, loader: &mut Loader) -> Result<XmlTree, Diagnostic> {
    let mut includer = Includer {
        loader,
        needs_dtd: source.needs_dtd,
        finished: HashMap::new(),
        chain: vec![(source.url.clone(), None)],
    };
    includer.document(document, source)
}

/// Why an include has no content.
enum IncludeFailure {
    /// Its fallback, if it has one, takes its place. That is worth a warning unless the content just is not there.
    Resource(Diagnostic, Option<Warning>),
    Fatal(Diagnostic),
}

impl From<LoadFailure> for IncludeFailure {
    fn from(failure: LoadFailure) -> Self {
        let error = Diagnostic::error(failure.message);
        match failure.kind {
            LoadFailureKind::Absent => Self::Resource(error, None),
            LoadFailureKind::NotLocal | LoadFailureKind::Denied => {
                Self::Resource(error, Some(Warning::FallbackOutOfReach))
            }
            LoadFailureKind::Fatal => Self::Fatal(error),
        }
    }
}

/// A document that pointers can select from.
struct Includable {
    document: XmlTree,
    url: Url,
    index: PointerIndex,
}

impl Includable {
    fn new(document: XmlTree, url: &Url) -> Rc<Self> {
        Rc::new(Self { document, url: url.clone(), index: PointerIndex::default() })
    }

    /// Each node that `pointer` selects, with its parent's context.
    fn select(&self, pointer: &str) -> Result<Vec<(Node, Ancestry)>, IncludeFailure> {
        let error = |why| Diagnostic::error(format_args!("in {}: {why}", show_url(&self.url)));
        let selection = xpointer::select(&self.document, &self.index, pointer).map_err(|why| match why {
            PointerFailure::Nothing(why) => IncludeFailure::Resource(error(why), None),
            PointerFailure::Unsupported(why) => {
                IncludeFailure::Resource(error(why), Some(Warning::FallbackUnsupported))
            }
            PointerFailure::NotContent(why) => IncludeFailure::Fatal(error(why)),
        })?;
        let outermost = Ancestry::of_document(&self.url);
        let inside =
            |lineage: Vec<Rc<Element>>| lineage.iter().fold(outermost.clone(), |outer, above| outer.enter(&above.tag));
        Ok(selection.into_iter().map(|(lineage, node)| (node, inside(lineage))).collect())
    }
}

/// One document whose includes are being replaced.
struct ExpandingDocument<'a> {
    original: Rc<Includable>,
    bytes: &'a [u8],
    result: XmlTree,
    /// Its own nodes that it includes, by pointer, with their includes replaced.
    own_parts: HashMap<String, Vec<(Vec<Node>, Ancestry)>>,
}

struct Includer<'a, 'b> {
    loader: &'a mut Loader<'b>,
    needs_dtd: bool,
    /// By the URL that was asked for.
    finished: HashMap<Url, Rc<Includable>>,
    /// The documents, and parts of them, that are being included.
    chain: Vec<(Url, Option<String>)>,
}

impl Includer<'_, '_> {
    fn document(&mut self, document: XmlTree, source: &XmlSource) -> Result<XmlTree, Diagnostic> {
        ignored::note_drafts(&document, &mut self.loader.findings);
        let result = XmlTree { children: Vec::new(), ..document.clone() };
        let original = Includable::new(document, source.url);
        let mut work =
            ExpandingDocument { original: original.clone(), bytes: source.bytes, result, own_parts: HashMap::new() };
        let mut children = self.nodes(&original.document.children, &Ancestry::of_document(source.url), &mut work)?;
        children.retain(|node| !matches!(node, Node::Text(text) if text.chars().all(is_space)));
        let position = original.document.root().and_then(|root| root.tag.position);
        if elements(&children).count() != 1 || children.iter().any(|node| matches!(node, Node::Text(_))) {
            return Err(Diagnostic::error("an include that is the root must give exactly one element").at(position));
        }
        let limits = &self.loader.settings.limits;
        if children.iter().any(|node| node.depth() > limits.element_depth) {
            return Err(Diagnostic::error(too_deep("with its includes, elements", limits)).at(position));
        }
        Ok(XmlTree { children, ..work.result })
    }

    fn nodes(
        &mut self,
        nodes: &[Node],
        parent: &Ancestry,
        work: &mut ExpandingDocument,
    ) -> Result<Vec<Node>, Diagnostic> {
        let mut result = Vec::with_capacity(nodes.len());
        for node in nodes {
            let Node::Element(element) = node else {
                result.push(node.clone());
                continue;
            };
            let tag = &element.tag;
            if tag.name.is(XINCLUDE_NAMESPACE, "include") {
                let placed = |error: Diagnostic| Diagnostic { position: error.position.or(tag.position), ..error };
                result.extend(self.include(element, parent, work).map_err(placed)?);
            } else if tag.name.is(XINCLUDE_NAMESPACE, "fallback") {
                return Err(Diagnostic::error("a `fallback` must be a child of an include").at(tag.position));
            } else if !element.has_xinclude {
                result.push(node.clone());
            } else {
                let children = self.nodes(&element.children, &parent.enter(tag), work)?;
                result.push(Node::Element(Element::new(tag.clone(), children)));
            }
        }
        Ok(result)
    }

    fn include(
        &mut self,
        include: &Element,
        parent: &Ancestry,
        work: &mut ExpandingDocument,
    ) -> Result<Vec<Node>, Diagnostic> {
        let inside = parent.enter(&include.tag);
        let directive = Directive::read(include, &inside.base).map_err(Diagnostic::error)?;
        let url = directive.url.as_ref().filter(|url| **url != work.original.url);
        let added_before = work.result.added;
        let content = match (directive.parse, url) {
            (Parse::Text { encoding }, _) => self.text(url, encoding, work),
            (Parse::Xml { pointer }, Some(url)) => self.other_document(url, pointer, include, parent, work),
            (Parse::Xml { pointer: Some(pointer) }, None) => self.own_part(pointer, parent, work),
            (Parse::Xml { pointer: None }, None) => Err(IncludeFailure::Fatal(cycle(&work.original.url))),
        };
        let nodes = match (content, directive.fallback) {
            (Ok(nodes), _) => nodes,
            (Err(IncludeFailure::Resource(error, warning)), Some(fallback)) => {
                if let Some(warning) = warning {
                    self.loader.findings.warn(warning, error.message);
                }
                let context = inside.enter(&fallback.tag).rebased();
                return Ok(moved(&self.nodes(&fallback.children, &context, work)?, &context, parent));
            }
            (Err(IncludeFailure::Resource(error, _) | IncludeFailure::Fatal(error)), _) => return Err(error),
        };
        ignored::note_attributes(&include.tag, &mut self.loader.findings);
        work.result.added = nodes.iter().map(Node::size).fold(added_before, u64::saturating_add);
        let limits = &self.loader.settings.limits;
        if work.result.added > limits.entity_expansion {
            return Err(Diagnostic::error(too_much_added(limits)));
        }
        Ok(nodes)
    }

    fn text(
        &mut self,
        url: Option<&Url>,
        encoding: Option<&str>,
        work: &ExpandingDocument,
    ) -> Result<Vec<Node>, IncludeFailure> {
        let unknown = |label| {
            let error = Diagnostic::error(format_args!("`encoding=\"{label}\"` is not known"));
            IncludeFailure::Resource(error, Some(Warning::FallbackUnsupported))
        };
        let given = encoding.map(|label| Charset::labelled(label).ok_or_else(|| unknown(label))).transpose()?;
        let loaded = url.map(|url| self.loader.load(url.as_str(), None)).transpose()?;
        let bytes = loaded.as_ref().map_or(work.bytes, |loaded| &loaded.bytes);
        let charset = given.or_else(|| Charset::of_xml(bytes)).unwrap_or(Charset::UTF_8);
        match unparsed::text(bytes, charset, "the include's `encoding` attribute") {
            Ok(text) => Ok(vec![Node::Text(text.into())]),
            Err(error) => Err(IncludeFailure::Fatal(error.inside(&show_url(url.unwrap_or(&work.original.url)), None))),
        }
    }

    /// A pointer into the including document sees it as it was written.
    fn own_part(
        &mut self,
        pointer: &str,
        parent: &Ancestry,
        work: &mut ExpandingDocument,
    ) -> Result<Vec<Node>, IncludeFailure> {
        if !work.own_parts.contains_key(pointer) {
            let mut parts = Vec::new();
            for (node, context) in work.original.select(pointer)? {
                let (link, context) = ((work.original.url.clone(), Some(pointer.to_owned())), context.rebased());
                parts.push((self.nested(link, |includer| includer.nodes(&[node], &context, work))?, context));
            }
            work.own_parts.insert(pointer.to_owned(), parts);
        }
        Ok(work.own_parts[pointer].iter().flat_map(|(nodes, context)| moved(nodes, context, parent)).collect())
    }

    fn other_document(
        &mut self,
        url: &Url,
        pointer: Option<&str>,
        include: &Element,
        parent: &Ancestry,
        work: &mut ExpandingDocument,
    ) -> Result<Vec<Node>, IncludeFailure> {
        let target = self.acquire(url)?;
        let whole = |node: &Node| (node.clone(), Ancestry::of_document(&target.url));
        let mut nodes = match pointer {
            Some(pointer) => target.select(pointer)?,
            None => target.document.children.iter().map(whole).collect(),
        };
        // `xml:base` names the URL that was asked for, so that the path of an XML catalog's copy is not served.
        let known_as = |base: &Url| url.join(&relative(&target.url, base)).unwrap_or_else(|_| base.clone());
        for (node, context) in &mut nodes {
            if let Node::Element(element) = node {
                adopt_entities(element, &target, url, work).map_err(IncludeFailure::Fatal)?;
                let mut tag = context.moved(&element.tag, parent, known_as);
                let file = tag.included_from.as_ref().map_or(&target.url, |from| &from.0).clone();
                tag.included_from = include.tag.position.map(|position| Rc::new((file, position)));
                *element = Element::new(tag, element.children.clone());
            }
        }
        Ok(nodes.into_iter().map(|(node, _)| node).collect())
    }

    /// Another document, with its own includes replaced.
    fn acquire(&mut self, url: &Url) -> Result<Rc<Includable>, IncludeFailure> {
        if let Some(target) = self.finished.get(url) {
            return Ok(target.clone());
        }
        let loaded = self.loader.load(url.as_str(), None)?;
        let source = XmlSource { bytes: &loaded.bytes, url: &loaded.url, charset: None, needs_dtd: self.needs_dtd };
        let document = self.nested((loaded.url.clone(), None), |includer| {
            let document = read::parse(&source, includer.loader);
            let expanded = document.and_then(|document| includer.document(document, &source));
            let expanded = expanded.inspect_err(|error| includer.loader.findings.add_cause(&loaded.url, error));
            // For a long chain of includes, the message names only the first file and the last.
            expanded.map_err(|error| match includer.chain.len() > 2 && error.message.starts_with("in ") {
                true => Diagnostic { position: None, ..error },
                false => error.inside(&show_url(&loaded.url), None),
            })
        })?;
        let target = Includable::new(document, &loaded.url);
        self.finished.insert(url.clone(), target.clone());
        Ok(target)
    }

    fn nested<T>(
        &mut self,
        link: (Url, Option<String>),
        expand: impl FnOnce(&mut Self) -> Result<T, Diagnostic>,
    ) -> Result<T, IncludeFailure> {
        let limits = &self.loader.settings.limits;
        if self.chain.contains(&link) {
            return Err(IncludeFailure::Fatal(cycle(&link.0)));
        } else if self.chain.len() as u64 > limits.element_depth {
            return Err(IncludeFailure::Fatal(Diagnostic::error(too_deep("includes", limits))));
        }
        self.chain.push(link);
        let result = expand(self);
        self.chain.pop();
        result.map_err(IncludeFailure::Fatal)
    }
}

fn cycle(url: &Url) -> Diagnostic {
    Diagnostic::error(format_args!("the includes form a cycle: {} includes itself", show_url(url)))
}

fn moved(nodes: &[Node], from: &Ancestry, parent: &Ancestry) -> Vec<Node> {
    let move_one = |node: &Node| match node {
        Node::Element(element) => {
            Node::Element(Element::new(from.moved(&element.tag, parent, Url::clone), element.children.clone()))
        }
        other => other.clone(),
    };
    nodes.iter().map(move_one).collect()
}

/// Declares in the including document the unparsed entities that `element` refers to.
fn adopt_entities(
    element: &Element,
    target: &Includable,
    url: &Url,
    work: &mut ExpandingDocument,
) -> Result<(), Diagnostic> {
    let declared = &target.document.unparsed_entities;
    let mut used = Vec::new();
    if !declared.is_empty() {
        element.each_tag(&mut |tag| {
            let lists = tag.attributes.iter().filter(|attribute| attribute.declared == AttributeType::Entities);
            used.extend(lists.flat_map(|list| list.value.split(' ')).filter_map(|name| declared.get_key_value(name)));
        });
    }
    for (name, entity) in used {
        let location = |base: &Url, system: &Option<String>| base.join(system.as_deref()?).ok();
        let (written, mut entity) = (&entity.id.system, entity.clone());
        let wanted = location(url, &entity.id.system);
        entity.id.system = wanted.as_ref().map(|found| relative(&work.original.url, found)).or(entity.id.system);
        let known = work.result.unparsed_entities.entry(name.clone()).or_insert_with(|| entity.clone());
        let is_same_file = known.id.system == *written || location(&work.original.url, &known.id.system) == wanted;
        if known.notation != entity.notation || !is_same_file {
            return Err(Diagnostic::error(format_args!("{} declares the entity `{name}` differently", show_url(url))));
        }
    }
    Ok(())
}
