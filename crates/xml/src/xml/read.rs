//! The ways to parse XML: to check it, to write it again, into a tree, or against its DTD.

use collectionfs_common::error::Diagnostic;

use super::builder::Builder;
use super::reader::{Doctype, ElementError, ExternalSubset, Purpose, read};
use super::sink::Sink;
use super::source::XmlSource;
use super::write::Writer;
use crate::loader::Loader;
use crate::options::StripSpace;
use crate::tree::XmlTree;

pub fn check(source: &XmlSource, loader: &mut Loader) -> Result<(), Diagnostic> {
    read(source, loader, Purpose::Content, ExternalSubset::Cached, None).map(drop)
}

/// Passes a document's content to `sink`, and keeps none of it.
pub fn stream(source: &XmlSource, loader: &mut Loader, sink: &mut dyn Sink) -> Result<(), Diagnostic> {
    read(source, loader, Purpose::Content, ExternalSubset::Cached, Some(sink)).map(drop)
}

/// Writes a document as it is read, with no tree in between.
pub fn rewrite(source: &XmlSource, loader: &mut Loader, strip: StripSpace) -> Result<String, Diagnostic> {
    let mut writer = Writer::new(strip);
    let parsed = read(source, loader, Purpose::Content, ExternalSubset::Cached, Some(&mut writer));
    Ok(writer.finish(&parsed?.facts.into_unparsed_entities()))
}

pub fn parse(source: &XmlSource, loader: &mut Loader) -> Result<XmlTree, Diagnostic> {
    tree(source, loader, Purpose::Content).map(|(tree, _)| tree)
}

/// Parses a document whose whole DTD must be readable, and gives that DTD too.
pub fn parse_with_dtd(source: &XmlSource, loader: &mut Loader) -> Result<(XmlTree, Doctype), Diagnostic> {
    tree(source, loader, Purpose::Declarations)
}

/// Validates a document, which has been parsed before, against its DTD. A `stand_in` replaces the external subset.
pub fn validate(
    source: &XmlSource,
    loader: &mut Loader,
    stand_in: Option<&str>,
) -> Result<Vec<ElementError>, Diagnostic> {
    let external = stand_in.map_or(ExternalSubset::FromFiles, ExternalSubset::StandIn);
    read(source, loader, Purpose::Validity, external, None).map(|parsed| parsed.invalid)
}

fn tree(source: &XmlSource, loader: &mut Loader, purpose: Purpose) -> Result<(XmlTree, Doctype), Diagnostic> {
    let mut builder = Builder::default();
    let parsed = read(source, loader, purpose, ExternalSubset::Cached, Some(&mut builder))?;
    let (unparsed_entities, added) = (parsed.facts.into_unparsed_entities(), parsed.added);
    Ok((XmlTree { unparsed_entities, added, ..builder.finish() }, parsed.doctype))
}
