//! Warns of what other versions of XInclude would act on, and XInclude 1.0 passes over.

use crate::findings::Findings;
use crate::tree::{Tag, XmlTree};
use crate::warning::Warning;
use crate::xml_names::XML_NAMESPACE;

const DRAFTS: [&str; 2] = ["http://www.w3.org/1999/XML/xinclude", "http://www.w3.org/2003/XInclude"];

pub fn note_drafts(document: &XmlTree, findings: &mut Findings) {
    let Some(root) = document.root() else { return };
    root.each_tag(&mut |tag| {
        if DRAFTS.iter().any(|draft| tag.name.is(draft, "include")) {
            findings.warn(Warning::DraftXinclude, &tag.name.namespace);
        }
    });
}

pub fn note_attributes(include: &Tag, findings: &mut Findings) {
    for attribute in &include.attributes {
        let (name, value) = (&attribute.name, attribute.value.as_str());
        let written = || format!("`{name}=\"{value}\"`");
        if name.is("", "fragid") && include.attribute("", "xpointer") != Some(value) {
            findings.warn(Warning::IgnoredFragid, written());
        } else if name.is("", "set-xml-id") || !["", XML_NAMESPACE].contains(&name.namespace.as_str()) {
            findings.warn(Warning::IgnoredAttribute, written());
        }
    }
}
