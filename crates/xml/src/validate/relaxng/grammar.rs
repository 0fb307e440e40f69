//! Compiles a grammar from its files.

use std::cell::Cell;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::{redact, show_url};
use collectionfs_relaxng as relaxng;
use url::Url;

use crate::findings::MAX_FINDINGS;
use crate::libxml::AttributeType;
use crate::reference::join;
use crate::tree::{Attribute, Element, Node, QName, Tag};
use crate::validate::files::{SchemaFile, SchemaFiles, Syntax};
use crate::xml_names::{SCHEMATRON_NAMESPACES, XSLT_NAMESPACE};

pub struct Grammar {
    compiled: Rc<relaxng::Grammar>,
    /// It is kept between members for the derivatives that it has learnt.
    pub(super) idle: Cell<Option<relaxng::Validator>>,
    /// Why it cannot be told from their names which attributes are ids, so that none is checked.
    pub ids_unchecked: Option<String>,
    /// The outermost Schematron and XSLT elements in all its files, each with the URL of its file. Each declares every prefix
    /// that is in scope.
    pub schematron: Vec<(Url, Rc<Element>)>,
}

impl Grammar {
    pub fn compile(file: &SchemaFile, files: &mut SchemaFiles, checks_ids: bool) -> Result<Self, Diagnostic> {
        let schema = relaxng::Schema::load(source(file), files).map_err(|error| diagnostic(&error))?;
        let annotations = schema.annotations(&[&SCHEMATRON_NAMESPACES[..], &[XSLT_NAMESPACE]].concat()).into_iter();
        let schematron =
            annotations.filter_map(|one| Some((Url::parse(&one.url).ok()?, to_tree(one.element)))).collect();
        let compiled = schema.compile(checks_ids).map_err(|error| diagnostic(&error))?;
        let ids_unchecked = compiled.ids_unchecked().map(|why| diagnostic(why).message);
        Ok(Self { compiled: Rc::new(compiled), idle: Cell::new(None), ids_unchecked, schematron })
    }

    pub(super) fn validator(&self) -> relaxng::Validator {
        self.idle.take().unwrap_or_else(|| relaxng::Validator::new(self.compiled.clone(), MAX_FINDINGS))
    }
}

fn diagnostic(error: &relaxng::SchemaError) -> Diagnostic {
    let file = Url::parse(&error.url).map_or_else(|_| redact(&error.url), |url| show_url(&url));
    Diagnostic::error(&error.message).at(error.position).inside(&file, None)
}

impl relaxng::Loader for SchemaFiles<'_> {
    fn resolve(&self, base: &str, reference: &str) -> Result<String, String> {
        let url = Url::parse(base).ok().and_then(|base| join(&base, reference));
        url.map(String::from).ok_or_else(|| format!("`{}` is not a URI", redact(reference)))
    }

    /// A file's name tells its syntax, if it can.
    fn load(&mut self, url: &str, is_compact: bool) -> Result<relaxng::Source, String> {
        let is_compact = is_compact && !url.to_ascii_lowercase().ends_with(".rng");
        self.read(url, is_compact).map_err(|error| error.message)?.map(|file| source(&file))
    }
}

fn source(file: &SchemaFile) -> relaxng::Source {
    let syntax = match &file.syntax {
        Syntax::Xml(root) => relaxng::Syntax::Xml(from_tree(root)),
        Syntax::Compact(text) => relaxng::Syntax::Compact(text.clone()),
    };
    relaxng::Source { url: file.url.to_string(), syntax }
}

fn from_tree(element: &Element) -> relaxng::Element {
    let name = |name: &QName| {
        let QName { prefix, local, namespace } = name.clone();
        relaxng::QName { prefix, local, namespace }
    };
    let children = element.children.iter().filter_map(|child| match child {
        Node::Element(child) => Some(relaxng::Node::Element(from_tree(child))),
        Node::Text(text) => Some(relaxng::Node::Text(text.to_string())),
        Node::Comment(_) | Node::Instruction(_) => None,
    });
    let tag = &element.tag;
    relaxng::Element {
        name: name(&tag.name),
        declarations: tag.declarations.clone(),
        attributes: tag.attributes.iter().map(|one| (name(&one.name), one.value.clone())).collect(),
        children: children.collect(),
        position: tag.position.unwrap_or((1, 1)),
    }
}

fn to_tree(element: relaxng::Element) -> Rc<Element> {
    let name = |relaxng::QName { prefix, local, namespace }| Rc::new(QName { prefix, local, namespace });
    let attribute = |(own, value)| Attribute { name: name(own), value, declared: AttributeType::Other };
    let children = element.children.into_iter().map(|child| match child {
        relaxng::Node::Element(child) => Node::Element(to_tree(child)),
        relaxng::Node::Text(text) => Node::Text(text.into()),
    });
    let tag = Tag {
        name: name(element.name),
        declarations: element.declarations,
        attributes: element.attributes.into_iter().map(attribute).collect(),
        position: Some(element.position),
        ..Tag::default()
    };
    Element::new(tag, children.collect())
}
