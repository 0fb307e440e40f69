//! What an element inherits from its ancestors, and must keep when it is moved under others.

use std::rc::Rc;

use url::Url;

use crate::tree::Tag;
use crate::xml::relative::relative;
use crate::xml_names::XML_NAMESPACE;

#[derive(Clone)]
pub struct Ancestry {
    /// What references resolve against.
    pub base: Rc<Url>,
    /// The base that a reader of the result would work out. It ignores external entities, which the result has lost.
    written_base: Rc<Url>,
    language: Rc<str>,
    /// Outermost first.
    namespaces: Rc<Vec<(String, String)>>,
}

impl Ancestry {
    pub fn of_document(url: &Url) -> Self {
        let base = Rc::new(url.clone());
        Self { written_base: base.clone(), base, language: "".into(), namespaces: Rc::default() }
    }

    /// The context inside an element.
    pub fn enter(&self, tag: &Tag) -> Self {
        let mut inner = self.clone();
        inner.base = tag.entity.clone().unwrap_or(inner.base);
        if let Some(reference) = tag.attribute(XML_NAMESPACE, "base") {
            for base in [&mut inner.base, &mut inner.written_base] {
                *base = base.join(reference).map_or_else(|_| base.clone(), Rc::new);
            }
        }
        if let Some(language) = tag.attribute(XML_NAMESPACE, "lang") {
            inner.language = language.into();
        }
        if !tag.declarations.is_empty() {
            Rc::make_mut(&mut inner.namespaces).extend_from_slice(&tag.declarations);
        }
        inner
    }

    /// The context for nodes that will go through [`Ancestry::moved`]. That writes their true base as `xml:base`, so the
    /// two bases become equal.
    pub fn rebased(mut self) -> Self {
        self.written_base = self.base.clone();
        self
    }

    /// A copy of `tag`, whose parent had this context, that means the same under `parent`.
    /// `known_as` gives the URL to write for a base.
    pub fn moved(&self, tag: &Tag, parent: &Self, known_as: impl Fn(&Url) -> Url) -> Tag {
        let own = self.enter(tag);
        let as_written = tag.as_written.clone().or_else(|| Some(Rc::new(tag.clone())));
        let mut tag = Tag { entity: None, declarations: Vec::new(), as_written, ..tag.clone() };
        let base = known_as(&own.base);
        tag.set_xml_attribute("base", (base != *parent.written_base).then(|| relative(&parent.written_base, &base)));
        if !own.language.eq_ignore_ascii_case(&parent.language) {
            tag.set_xml_attribute("lang", Some(own.language.to_string()));
        }
        // Content may hold prefixed names too, so every binding comes along.
        for binding in own.namespaces.iter() {
            tag.declarations.retain(|(prefix, _)| *prefix != binding.0);
            tag.declarations.push(binding.clone());
        }
        if !tag.declarations.iter().any(|(prefix, _)| prefix.is_empty()) {
            tag.declarations.push(Default::default());
        }
        tag
    }
}
