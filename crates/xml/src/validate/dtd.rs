//! Validation against a member's own DTD, by libxml2.

use std::collections::HashSet;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;

use super::authored::as_authored;
use super::invalid::Invalid;
use crate::dtd::{FlatDtd, SharedDtd};
use crate::libxml::AttributeType;
use crate::loader::Loader;
use crate::xml::reader::Doctype;
use crate::xml::source::XmlSource;
use crate::xml::tree::XmlTree;
use crate::xml::{read, write};

/// The DTD of one member.
pub struct MemberDtd {
    root: String,
    /// The declarations that are not in `shared`.
    own: FlatDtd,
    shared: Option<Rc<SharedDtd>>,
    /// What is read in place of a shared external subset.
    stand_in: Option<String>,
}

impl MemberDtd {
    /// Parses a member that is to be validated.
    pub fn parse(source: &XmlSource, loader: &mut Loader) -> Result<(XmlTree, Self), Diagnostic> {
        let (document, Doctype { root, declarations, shared }) = read::parse_with_dtd(source, loader)?;
        let Some(root) = root else {
            let message = "it has no DOCTYPE, so there is no DTD for `dtd-validation`; add one, or use `schema`";
            return Err(Diagnostic::error(message).at(document.root().and_then(|root| root.tag.position)));
        };
        let (shared, stand_in) = shared.unzip();
        Ok((document, Self { root, own: FlatDtd::new(declarations), shared, stand_in }))
    }

    /// Validates a member as it is written. `document` is its tree.
    pub fn validate(&self, source: &XmlSource, document: &XmlTree, loader: &mut Loader) -> Result<(), Diagnostic> {
        read::validate(source, loader, self.stand_in.as_deref()).map_err(|(error, path)| match path.is_empty() {
            true => error,
            false => Invalid { path, message: error.message }.located(document),
        })?;
        repeated_id(document).map_or(Ok(()), Err)
    }

    /// Validates a member after its includes have been replaced, leaving out what XInclude itself brought.
    pub fn validate_expanded(
        &self,
        source: &XmlSource,
        document: &XmlTree,
        loader: &mut Loader,
    ) -> Result<(), Diagnostic> {
        let mut check = |view: &XmlTree| {
            let text = write::with_doctype(view, &format!("{} SYSTEM \"member.dtd\"", self.root), "");
            let source = XmlSource { bytes: text.as_bytes(), charset: None, ..*source };
            let parts = [&self.own].into_iter().chain(self.shared.as_ref().map(|shared| &shared.flat));
            let dtd: String =
                parts.map(|part| part.used_by(source.bytes, &[]).unwrap_or_else(|| part.whole())).collect();
            read::validate(&source, loader, Some(&dtd)).map_err(|(error, path)| {
                Invalid { path: if path.is_empty() { vec![0] } else { path }, message: error.message }.located(document)
            })
        };
        match as_authored(document, true) {
            // A DTD may even require the `xml:lang` that XInclude added.
            Some(authored) => check(&authored).or_else(|error| check(document).map_err(|_| error)),
            None => check(document),
        }
    }
}

/// libxml2 validates an entity's elements only once, and so misses the ids that a second use repeats.
fn repeated_id(document: &XmlTree) -> Option<Diagnostic> {
    let (mut seen, mut first) = (HashSet::new(), None);
    document.root()?.each_tag(&mut |tag| {
        let ids = tag.attributes.iter().filter(|attribute| attribute.declared == AttributeType::Id);
        for id in ids.filter(|id| !seen.insert(&id.value)) {
            first.get_or_insert(Diagnostic::error(format!("ID {} already defined", id.value)).at(tag.position));
        }
    });
    first
}
