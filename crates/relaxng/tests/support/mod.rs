//! Joins the crate to roxmltree, and to files in memory.

use std::collections::HashMap;
use std::rc::Rc;

use collectionfs_relaxng::datatypes::Context;
use collectionfs_relaxng::{
    Element, Grammar, Loader, Location, NameRef, Node, Position, QName, Report, Schema, SchemaError, Source, Syntax,
    Validator,
};

type XmlNode<'a> = roxmltree::Node<'a, 'a>;

pub fn parse(text: &str) -> Result<roxmltree::Document<'_>, String> {
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    roxmltree::Document::parse_with_options(text, options).map_err(|error| error.to_string())
}

fn position(node: XmlNode, offset: usize) -> Position {
    let position = node.document().text_pos_at(offset);
    (position.row, position.col)
}

pub fn element(node: XmlNode) -> Element {
    let name = |namespace: Option<&str>, local: &str| QName {
        prefix: String::new(),
        local: local.to_owned(),
        namespace: namespace.unwrap_or_default().to_owned(),
    };
    let children = node.children().filter_map(|child| match child.is_element() {
        true => Some(Node::Element(element(child))),
        false => child.text().filter(|_| child.is_text()).map(|text| Node::Text(text.to_owned())),
    });
    Element {
        name: name(node.tag_name().namespace(), node.tag_name().name()),
        declarations: node.namespaces().map(|one| (one.name().unwrap_or_default().into(), one.uri().into())).collect(),
        attributes: node.attributes().map(|one| (name(one.namespace(), one.name()), one.value().into())).collect(),
        children: children.collect(),
        position: position(node, node.range().start),
    }
}

/// Files by their paths.
#[derive(Default)]
pub struct Files(pub HashMap<String, Syntax>);

impl Files {
    pub fn schema(&mut self, path: &str) -> Result<Schema, SchemaError> {
        let source = self.load(path, false);
        Schema::load(source.map_err(|message| SchemaError { url: path.into(), position: (1, 1), message })?, self)
    }
}

impl Loader for Files {
    fn resolve(&self, base: &str, reference: &str) -> Result<String, String> {
        Ok(format!("{}{reference}", base.trim_end_matches(|last| last != '/')))
    }

    fn load(&mut self, url: &str, _: bool) -> Result<Source, String> {
        Ok(Source { url: url.to_owned(), syntax: self.0.get(url).ok_or(format!("there is no {url}"))?.clone() })
    }
}

/// An element, and the names of its document's unparsed entities.
struct Scope<'a>(XmlNode<'a>, &'a [&'a str]);

impl Context for Scope<'_> {
    fn namespace(&self, prefix: &str) -> Option<&str> {
        match prefix {
            "" => self.0.lookup_namespace_uri(None).or(Some("")),
            _ => self.0.lookup_namespace_uri(Some(prefix)),
        }
    }

    fn is_unparsed_entity(&self, name: &str) -> bool {
        self.1.contains(&name)
    }
}

pub fn validate(grammar: &Rc<Grammar>, root: XmlNode, entities: &[&str]) -> Report {
    let mut validator = Validator::new(grammar.clone(), 100);
    feed(&mut validator, root, entities);
    validator.finish()
}

fn feed(validator: &mut Validator, node: XmlNode, entities: &[&str]) {
    let at = |offset| Location { file: 0, position: position(node, offset) };
    if node.is_text() {
        validator.text(node.text().unwrap_or_default(), at(node.range().start));
    } else if node.is_element() {
        let name =
            |namespace: Option<_>, local| NameRef { prefix: "", local, namespace: namespace.unwrap_or_default() };
        let attributes = node.attributes().map(|one| (name(one.namespace(), one.name()), one.value()));
        let own = name(node.tag_name().namespace(), node.tag_name().name());
        validator.start(own, attributes, at(node.range().start), &Scope(node, entities));
        node.children().for_each(|child| feed(validator, child, entities));
        validator.end(at(node.range().end), &Scope(node, entities));
    }
}
