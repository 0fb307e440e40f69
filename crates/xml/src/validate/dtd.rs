//! Validation against a member's own DTD, by libxml2.

use std::collections::HashSet;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;

use super::authored::{as_authored, check_either};
use crate::dtd::{FlatDtd, SharedDtd};
use crate::findings::{Findings, Location};
use crate::libxml::AttributeType;
use crate::loader::Loader;
use crate::tree::{Tag, XmlTree};
use crate::xml::reader::{Doctype, ElementError};
use crate::xml::source::XmlSource;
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
    pub fn validate(&self, source: &XmlSource, document: &XmlTree, loader: &mut Loader) {
        let errors = errors(source, loader, self.stand_in.as_deref());
        if errors.is_empty() {
            report_repeated_ids(document, &mut loader.findings);
        }
        for (error, path) in errors {
            match path.is_empty() {
                true => report(document, Location::default(), error, &mut loader.findings),
                false => report(document, Location::of_path(document, &path), error.at(None), &mut loader.findings),
            }
        }
    }

    /// Validates a member after its includes have been replaced, leaving out what XInclude itself brought.
    pub fn validate_expanded(&self, source: &XmlSource, document: &XmlTree, loader: &mut Loader) {
        let check = |view: &XmlTree| {
            let text = write::with_doctype(view, &format!("{} SYSTEM \"member.dtd\"", self.root), "");
            let source = XmlSource { bytes: text.as_bytes(), charset: None, ..*source };
            let parts = [&self.own].into_iter().chain(self.shared.as_ref().map(|shared| &shared.flat));
            let dtd: String =
                parts.map(|part| part.used_by(source.bytes, &[]).unwrap_or_else(|| part.whole())).collect();
            let mut findings = Findings::default();
            for (error, path) in errors(&source, loader, Some(&dtd)) {
                let location = Location::of_path(document, if path.is_empty() { &[0] } else { &path });
                report(document, location, error.at(None), &mut findings);
            }
            findings
        };
        let findings = check_either(as_authored(document, true).as_ref(), document, check);
        loader.findings.extend(findings);
    }
}

/// Adds an error. One about a duplicate id is made to say where the first is.
fn report(document: &XmlTree, location: Location, mut error: Diagnostic, findings: &mut Findings) {
    let id = error.message.strip_prefix("ID ").and_then(|rest| rest.strip_suffix(" already defined"));
    let first = id.filter(|_| !findings.is_full()).and_then(|id| {
        let has_id = |tag: &Tag| tag.attributes.iter().any(|it| it.declared == AttributeType::Id && it.value == id);
        Location::default().find(&document.children, &has_id)
    });
    error.message.extend(first.map(|first| location.pointing_to_first(first)));
    findings.add_at(location, error);
}

/// libxml2's errors, without those about the attributes of an element that is itself not declared.
fn errors(source: &XmlSource, loader: &mut Loader, stand_in: Option<&str>) -> Vec<ElementError> {
    let mut errors = read::validate(source, loader, stand_in).unwrap_or_else(|error| vec![(error, Vec::new())]);
    let undeclared: HashSet<String> = errors
        .iter()
        .filter_map(|(error, _)| error.message.strip_prefix("No declaration for element "))
        .map(str::to_owned)
        .collect();
    errors.retain(|(error, _)| {
        let owner =
            error.message.strip_prefix("No declaration for attribute ").and_then(|rest| rest.rsplit(' ').next());
        owner.is_none_or(|owner| !undeclared.contains(owner))
    });
    errors
}

/// libxml2 validates an entity's elements only once, and so misses the ids that a second use repeats.
fn report_repeated_ids(document: &XmlTree, findings: &mut Findings) {
    let (Some(root), mut seen) = (document.root(), HashSet::new()) else { return };
    root.each_tag(&mut |tag| {
        let ids = tag.attributes.iter().filter(|attribute| attribute.declared == AttributeType::Id);
        for id in ids.filter(|id| !seen.insert(&id.value)) {
            let error = Diagnostic::error(format!("ID {} already defined", id.value)).at(tag.position);
            report(document, Location::default(), error, findings);
        }
    });
}
