//! The names that a grammar uses, from which those that would have been allowed are picked.

use std::collections::BTreeSet;
use std::rc::Rc;

use crate::validate::files::{SchemaFile, Syntax};
use crate::xml::tree::{Element, Node, elements};
use crate::xml_names::{RELAX_NG_NAMESPACE, is_name_char, is_ncname};

/// Candidate names for error messages. Wrong ones do no harm, since each is tried on the validator.
#[derive(Default)]
pub struct Vocabulary {
    /// Local names.
    pub elements: BTreeSet<String>,
    /// With no prefix, or with `xml:`.
    pub attributes: BTreeSet<String>,
    pub namespaces: BTreeSet<String>,
}

impl Vocabulary {
    pub fn of(files: &[Rc<SchemaFile>]) -> Self {
        let mut vocabulary = Self::default();
        for file in files {
            match &file.syntax {
                Syntax::Xml(root) => vocabulary.add_xml(root, ""),
                Syntax::Compact(text) => vocabulary.add_compact(text),
            }
        }
        vocabulary
    }

    fn add(&mut self, keyword: &str, name: &str) {
        let local = name.rsplit(':').next().unwrap_or(name);
        match keyword {
            "element" if is_ncname(local) => _ = self.elements.insert(local.to_owned()),
            "attribute" if is_ncname(name.trim_start_matches("xml:")) => _ = self.attributes.insert(name.to_owned()),
            _ => {}
        }
    }

    /// `owner` is the nearest `element` or `attribute` around it.
    fn add_xml(&mut self, Element { tag, children, .. }: &Element, owner: &str) {
        let keyword = tag.name.local.as_str();
        self.namespaces.extend(tag.attribute("", "ns").map(str::to_owned));
        self.namespaces.extend(tag.declarations.iter().map(|(_, namespace)| namespace.clone()));
        self.add(keyword, tag.attribute("", "name").unwrap_or_default().trim());
        if let ("name", [Node::Text(name)]) = (keyword, &children[..]) {
            self.add(owner, name.trim());
        }
        let owner = if matches!(keyword, "element" | "attribute") { keyword } else { owner };
        let patterns = elements(children).filter(|child| child.tag.name.namespace == RELAX_NG_NAMESPACE);
        patterns.for_each(|child| self.add_xml(child, owner));
    }

    fn add_compact(&mut self, text: &str) {
        let words: Vec<&str> = text.split(|c| !is_name_char(c) && c != ':').filter(|word| !word.is_empty()).collect();
        words.windows(2).for_each(|pair| self.add(pair[0], pair[1]));
        let declarations = text.split("namespace ").skip(1);
        let namespaces = declarations.filter_map(|rest| rest.lines().next()?.split(['"', '\'']).nth(1));
        self.namespaces.extend(namespaces.map(str::to_owned));
    }
}
