//! Turns an HTML tree into one that XML can hold, since HTML allows more in names, text and comments.

use std::collections::HashSet;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::limits::{Limits, too_deep};
use ego_tree::NodeRef;
use html5ever::QualName;

use super::dom::HtmlNode;
use crate::kind::essence;
use crate::libxml::AttributeType;
use crate::tree::{Attribute, Node, QName, Tag, XmlTree};
use crate::xml::builder::Builder;
use crate::xml::sink::Sink;
use crate::xml_names::{Namespaces, XML_NAMESPACE, is_name_char, is_name_start, is_ncname, is_xml_char};

const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

pub fn convert(document: NodeRef<HtmlNode>, limits: &Limits) -> Result<XmlTree, Diagnostic> {
    let mut converter = Converter { builder: Builder::default(), scope: Namespaces::default(), limits };
    converter.children(document)?;
    Ok(converter.builder.finish())
}

struct Converter<'a> {
    builder: Builder,
    scope: Namespaces,
    limits: &'a Limits,
}

impl Converter<'_> {
    fn children(&mut self, parent: NodeRef<HtmlNode>) -> Result<(), Diagnostic> {
        for child in parent.children() {
            match child.value() {
                HtmlNode::Text(text) => self.builder.text(&characters(text)),
                HtmlNode::Comment(text) => self.builder.push(Node::Comment(comment(text).into())),
                HtmlNode::Fragment => self.children(child)?,
                HtmlNode::Element(name, attributes) => {
                    self.scope.enter();
                    if self.scope.depth() > self.limits.element_depth {
                        return Err(Diagnostic::error(too_deep("elements", self.limits)));
                    }
                    let tag = self.tag(name, attributes);
                    self.builder.start(tag);
                    self.children(child)?;
                    self.builder.end(None);
                    self.scope.leave();
                }
            }
        }
        Ok(())
    }

    fn tag(&mut self, name: &QualName, attributes: &[html5ever::Attribute]) -> Tag {
        // The parser itself puts `xlink:` attributes of SVG in their namespace, declared or not.
        for given in attributes.iter().filter(|given| given.name.prefix.as_deref() == Some("xlink")) {
            self.bind("xlink", &given.name.ns);
        }
        let mut ordinary = Vec::new();
        for attribute in attributes {
            let (written, value) = (written(&attribute.name), characters(&attribute.value));
            match written.strip_prefix("xmlns:") {
                Some(prefix) => self.bind(prefix, &value),
                None if written == "xmlns" => {}
                None => ordinary.push((written, value)),
            }
        }
        if &*name.local == "meta" {
            declare_utf8(&mut ordinary);
        }
        let mut taken = HashSet::new();
        let attributes = ordinary.into_iter().map(|(written, value)| {
            let mut name = self.name(&written, "");
            while !taken.insert((name.namespace.clone(), name.local.clone())) {
                name.local.push('_');
            }
            Attribute { name: self.builder.intern(name), value, declared: AttributeType::Other }
        });
        let attributes = attributes.collect();
        let name = self.name(&name.local, &name.ns);
        Tag {
            name: self.builder.intern(name),
            declarations: self.scope.declared().to_vec(),
            attributes,
            ..Tag::default()
        }
    }

    /// Keeps a declaration if XML allows it.
    fn bind(&mut self, prefix: &str, namespace: &str) {
        let reserved = matches!(prefix, "xml" | "xmlns") || matches!(namespace, "" | XML_NAMESPACE | XMLNS_NAMESPACE);
        if is_ncname(prefix) && !reserved && !self.scope.declared().iter().any(|(bound, _)| bound == prefix) {
            self.scope.bind(prefix, namespace);
        }
    }

    /// A name keeps a prefix that the page declares. Any other character that XML forbids in a name becomes `_`.
    fn name(&self, written: &str, unprefixed_namespace: &str) -> QName {
        if let Some((prefix, local)) = written.split_once(':')
            && !prefix.is_empty()
            && let Some(namespace) = self.scope.namespace(prefix)
        {
            return QName { prefix: prefix.into(), local: ncname(local), namespace: namespace.into() };
        }
        QName { prefix: String::new(), local: ncname(written), namespace: unprefixed_namespace.into() }
    }
}

/// Makes a `meta` element name UTF-8. If it still named the source's encoding, browsers would misread the result.
fn declare_utf8(attributes: &mut [(String, String)]) {
    let is_content_type =
        attributes.iter().any(|(name, value)| name == "http-equiv" && value.eq_ignore_ascii_case("content-type"));
    for (name, value) in attributes {
        match name.as_str() {
            "charset" => *value = "utf-8".to_owned(),
            "content" if is_content_type => *value = format!("{}; charset=utf-8", essence(value)),
            _ => {}
        }
    }
}

fn written(name: &QualName) -> String {
    match name.prefix.as_deref() {
        None | Some("") => name.local.to_string(),
        Some(prefix) => format!("{prefix}:{}", name.local),
    }
}

fn ncname(written: &str) -> String {
    let name: String = written.chars().map(|c| if is_name_char(c) { c } else { '_' }).collect();
    if name.starts_with(is_name_start) { name } else { format!("_{name}") }
}

fn characters(text: &str) -> String {
    let allowed = |character| match character {
        '\u{c}' => ' ',
        _ if is_xml_char(character) => character,
        _ => char::REPLACEMENT_CHARACTER,
    };
    text.chars().map(allowed).collect()
}

fn comment(text: &str) -> String {
    // The first pass leaves a pair in each run of three.
    let spaced = characters(text).replace("--", "- -").replace("--", "- -");
    if spaced.ends_with('-') { spaced + " " } else { spaced }
}
