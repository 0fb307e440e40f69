//! Follows one parse: loads what it asks for, enforces the limits, and passes its events on.

use std::collections::HashSet;
use std::rc::Rc;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::limits::too_deep;
use collectionfs_common::uri::show_url;
use url::Url;

use super::dtd_facts::DtdFacts;
use super::expansion::Expansion;
use super::explain::explain;
use super::sink::Sink;
use super::source::XmlSource;
use crate::dependencies::Dependencies;
use crate::dtd::{DtdKey, FlatDtd, SharedDtd};
use crate::libxml;
use crate::libxml::{AttributeType, Declaration, Handled, Handler, RawName, Resource, StartTag};
use crate::loader::{LoadFailureKind, Loaded, Loader};
use crate::tree::{Attribute, ExternalId, Node, QName, Tag};
use crate::warning::Warning;
use crate::xml_names::Namespaces;
use crate::xml_text::{doubt, prepare};

/// What the DTD is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Its entities and defaults, as far as it can be read.
    Content,
    /// The same, but all of it must be readable, and its declarations are kept.
    Declarations,
    Validity,
}

/// How the external subset is read.
#[derive(Clone, Copy)]
pub enum ExternalSubset<'a> {
    /// From the worker's cache, where that gives the same result.
    Cached,
    FromFiles,
    /// This text is read in its place.
    StandIn(&'a str),
}

/// A member's DTD, as a parse for [`Purpose::Declarations`] found it.
#[derive(Default)]
pub struct Doctype {
    /// The name that it gives the root. `None` if there is no DOCTYPE.
    pub root: Option<String>,
    /// The declarations that are not in `shared`.
    pub declarations: Vec<Declaration>,
    /// The external subset if it came from the cache, with the part of it that was read.
    pub shared: Option<(Rc<SharedDtd>, String)>,
}

/// What a parse leaves besides its events.
pub struct Parsed {
    pub doctype: Doctype,
    pub facts: DtdFacts,
    /// Bytes that entities have added.
    pub added: u64,
    /// The errors against the DTD, after a parse for [`Purpose::Validity`].
    pub invalid: Vec<ElementError>,
    /// The entities that were expanded inside the DTD, as `%name` or `&name`.
    expanded: HashSet<String>,
}

/// An error against the DTD, with the path of the invalid element if there is one.
pub type ElementError = (Diagnostic, Vec<usize>);

pub fn read(
    source: &XmlSource,
    loader: &mut Loader,
    purpose: Purpose,
    external: ExternalSubset,
    sink: Option<&mut dyn Sink>,
) -> Result<Parsed, Diagnostic> {
    let document = &*prepare(source.bytes, source.charset)?;
    note_doubt(source.bytes, source.url, loader);
    if document.trim_ascii_start().is_empty() {
        return Err(Diagnostic::error("it is empty, and XML needs a root element").at((1, 1)));
    }
    let mut reader = Reader {
        expansion: Expansion::new(&loader.settings.limits),
        loader,
        document,
        sink: sink.map(|sink| sink as _),
        scope: Namespaces::default(),
        purpose,
        external,
        stage: Stage::OutsideDtd,
        unread_dtd: None,
        doctype: Doctype::default(),
        facts: DtdFacts::default(),
        expanded: HashSet::new(),
    };
    let invalid = libxml::parse(document, source.url.as_str(), &mut reader).map_err(explain)?;
    let invalid = invalid.into_iter().map(|mut failure| {
        let path = std::mem::take(&mut failure.element);
        (explain(failure), path)
    });
    if let Some(why) = reader.unread_dtd.filter(|_| source.needs_dtd) {
        return Err(Diagnostic::error(format_args!("`strip-space=ignorable` needs the DTD: {why}")));
    }
    let Reader { doctype, facts, expansion, expanded, .. } = reader;
    Ok(Parsed { doctype, facts, added: expansion.added, invalid: invalid.collect(), expanded })
}

/// Reads an external subset for the cache, through a dummy document. `None` if that gives any error or warning.
fn read_shared_dtd(key: &DtdKey, loader: &mut Loader) -> Option<SharedDtd> {
    let root = "collectionfs.root";
    let text = format!("<!DOCTYPE {root} SYSTEM \"{}\" [<!ELEMENT {root} EMPTY>]><{root}/>", key.url);
    let url = &key.url.join("collectionfs.xml").ok()?;
    let source = XmlSource { bytes: text.as_bytes(), url, charset: None, needs_dtd: false };
    let mut read_for = |purpose| read(&source, loader, purpose, ExternalSubset::FromFiles, None).ok();
    if key.validates {
        read_for(Purpose::Validity).filter(|parsed| parsed.invalid.is_empty())?;
    }
    let Parsed { mut doctype, added, expanded, .. } = read_for(Purpose::Declarations)?;
    // The first declaration is that of the root above.
    let flat = FlatDtd::new(doctype.declarations.split_off(1));
    loader.findings.is_empty().then_some(SharedDtd { flat, expanded, added })
}

fn note_doubt(bytes: &[u8], url: &Url, loader: &mut Loader) {
    if let Some(why) = doubt(bytes) {
        let name = url.path_segments().and_then(Iterator::last).unwrap_or_default();
        loader.findings.warn(Warning::DoubtfulEncoding, format!("in {name}, {why}"));
    }
}

/// A DTD or an entity, as UTF-8 wherever libxml2 would misread it.
fn external_entity(Loaded { url, bytes }: Loaded, of_dtd: bool) -> Handled<Resource> {
    let in_file = |error: Diagnostic| error.inside(&show_url(&url), None).message;
    let bytes = prepare(&bytes, None).map_err(in_file)?;
    let bytes = if of_dtd { libxml::escape_parameter_entities(&bytes).into_owned() } else { bytes.into_owned() };
    // libxml2 would take it for the end of the file.
    if bytes.contains(&0) {
        return Err(in_file(Diagnostic::error("XML forbids the character U+0000")));
    }
    Ok(Resource { url: url.into(), bytes })
}

/// How far a parse has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    InternalSubset,
    /// The next load is that of the external subset.
    BeforeExternalSubset,
    ExternalSubset,
    OutsideDtd,
}

/// Receives libxml2's callbacks during one parse.
struct Reader<'a, 'b> {
    loader: &'a mut Loader<'b>,
    document: &'a [u8],
    sink: Option<&'a mut dyn Sink>,
    expansion: Expansion<'b>,
    scope: Namespaces,
    purpose: Purpose,
    external: ExternalSubset<'a>,
    stage: Stage,
    /// Why some of the DTD could not be read.
    unread_dtd: Option<String>,
    doctype: Doctype,
    facts: DtdFacts,
    expanded: HashSet<String>,
}

fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes).into_owned(), str::to_owned)
}

fn external_id(public: Option<&str>, system: Option<&str>) -> ExternalId {
    ExternalId { public: public.map(str::to_owned), system: system.map(str::to_owned) }
}

impl Reader<'_, '_> {
    fn is_in_dtd(&self) -> bool {
        self.stage != Stage::OutsideDtd
    }

    /// What to read in place of the external subset, if anything.
    fn stand_in(&mut self, reference: &str, public_id: Option<&str>) -> Handled<Option<String>> {
        let shared = match self.external {
            ExternalSubset::Cached => self.cached(reference, public_id),
            ExternalSubset::FromFiles => None,
            ExternalSubset::StandIn(text) => return Ok(Some(text.to_owned())),
        };
        let internal = &self.doctype.declarations;
        let Some(shared) = shared.filter(|shared| !shared.is_altered_by(internal, self.purpose != Purpose::Content))
        else {
            return Ok(None);
        };
        let Some(text) = shared.flat.used_by(self.document, internal) else { return Ok(None) };
        self.expansion.add(shared.added)?;
        self.doctype.shared = Some((shared, text.clone()));
        Ok(Some(text))
    }

    fn cached(&mut self, reference: &str, public_id: Option<&str>) -> Option<Rc<SharedDtd>> {
        let (url, settings) = (self.loader.load(reference, public_id).ok()?.url, self.loader.settings);
        let key = DtdKey { url, reach: self.loader.shared_reach(), validates: self.purpose != Purpose::Content };
        settings.dtds.get(&key, &mut self.loader.dependencies, || {
            let mut own = Loader::new(settings, key.reach.clone());
            // If a catalog leads to the DTD, looking it up grants the files beside it. Each member does that lookup
            // for itself, so it is no part of the DTD's dependencies.
            let is_found = own.load(reference, public_id).is_ok();
            own.dependencies = Dependencies::default();
            (is_found.then(|| read_shared_dtd(&key, &mut own)).flatten(), own.dependencies)
        })
    }

    fn note_expanded(&mut self, opener: char, name: &[u8]) {
        if self.stage == Stage::ExternalSubset && self.purpose == Purpose::Declarations {
            self.expanded.insert(format!("{opener}{}", text(name)));
        }
    }

    fn resolve(&self, name: RawName, is_attribute: bool) -> Handled<QName> {
        let (prefix, local) = (text(name.prefix), text(name.local));
        let namespace = if is_attribute && prefix.is_empty() { Some("") } else { self.scope.namespace(&prefix) };
        match namespace {
            Some(namespace) => Ok(QName { namespace: namespace.to_owned(), prefix, local }),
            None => Err(format!("the prefix of `{prefix}:{local}` is not declared; add `xmlns:{prefix}=\"...\"`")),
        }
    }

    /// Checks the names that libxml2 could not resolve.
    fn check_names(&self, tag: &StartTag) -> Handled {
        self.resolve(tag.name(), false)?;
        let mut seen = HashSet::new();
        tag.attributes().try_for_each(|attribute| {
            let name = self.resolve(attribute.name, true)?;
            let is_new = seen.insert((name.namespace.clone(), name.local.clone()));
            if is_new { Ok(()) } else { Err(format!("the attribute `{name}` is given twice, under two prefixes")) }
        })
    }

    fn tag(&self, tag: &StartTag, sink: &mut dyn Sink) -> Handled<Tag> {
        let attributes = tag.attributes().map(|attribute| {
            let name = sink.intern(self.resolve(attribute.name, true)?);
            Ok(Attribute { name, value: text(attribute.value), declared: AttributeType::Other })
        });
        let entity = tag.entity_url().and_then(|url| Url::parse(&url).ok()).map(Rc::new);
        Ok(Tag {
            attributes: attributes.collect::<Handled<_>>()?,
            name: sink.intern(self.resolve(tag.name(), false)?),
            declarations: self.scope.declared().to_vec(),
            written_in: entity.clone().map(|url| (url, tag.position_in_file)),
            entity,
            position: Some(tag.position),
            ..Tag::default()
        })
    }

    fn emit(&mut self, event: impl FnOnce(&mut dyn Sink)) {
        if let Some(sink) = &mut self.sink {
            event(*sink);
        }
    }
}

impl Handler for Reader<'_, '_> {
    fn load(&mut self, url: &str, public_id: Option<&str>) -> Handled<Resource> {
        if self.stage == Stage::BeforeExternalSubset {
            self.stage = Stage::ExternalSubset;
            if let Some(text) = self.stand_in(url, public_id)? {
                return Ok(Resource { url: url.to_owned(), bytes: text.into() });
            }
        }
        let resource = match self.loader.load(url, public_id) {
            Ok(loaded) => {
                note_doubt(&loaded.bytes, &loaded.url, self.loader);
                external_entity(loaded, self.is_in_dtd())?
            }
            Err(failure) if self.is_in_dtd() && self.purpose != Purpose::Content => {
                return Err(format!("`dtd-validation` needs the DTD: {}", failure.message));
            }
            Err(failure) if self.is_in_dtd() && failure.kind != LoadFailureKind::Fatal => {
                self.loader.findings.warn(Warning::SkippedDtd, &failure.message);
                self.unread_dtd.get_or_insert(failure.message);
                Resource::blank(url)
            }
            Err(failure) => return Err(failure.message),
        };
        self.expansion.file(&resource.url, &resource.bytes, self.is_in_dtd())?;
        Ok(resource)
    }

    fn wants_content(&self) -> bool {
        self.sink.is_some()
    }

    fn validates(&self) -> bool {
        self.purpose == Purpose::Validity
    }

    fn dtd_starts(&mut self, root: &str) {
        (self.stage, self.doctype.root) = (Stage::InternalSubset, Some(root.to_owned()));
    }

    fn external_subset_starts(&mut self) {
        self.stage = Stage::BeforeExternalSubset;
    }

    fn dtd_ends(&mut self) {
        self.stage = Stage::OutsideDtd;
    }

    fn declared(&mut self, declaration: &dyn Fn() -> Declaration) {
        let keeps_all = self.purpose == Purpose::Declarations && self.doctype.shared.is_none();
        if keeps_all || self.stage == Stage::InternalSubset {
            self.doctype.declarations.push(declaration());
        }
    }

    fn element_content_declared(&mut self, element: &str) {
        if self.wants_content() {
            self.facts.element_content.insert(element.to_owned());
        }
    }

    fn attribute_declared(&mut self, element: &str, attribute: &str, declared: AttributeType) {
        if self.wants_content() {
            let types = self.facts.attributes.entry(element.to_owned()).or_default();
            types.entry(attribute.to_owned()).or_insert(declared);
        }
    }

    fn notation_declared(&mut self, name: &str, public_id: Option<&str>, system_id: Option<&str>) {
        self.facts.notations.entry(name.to_owned()).or_insert(external_id(public_id, system_id));
    }

    fn unparsed_entity_declared(&mut self, name: &str, public_id: Option<&str>, system_id: &str, notation: &str) {
        let entity = (external_id(public_id, Some(system_id)), notation.to_owned());
        self.facts.unparsed_entities.entry(name.to_owned()).or_insert(entity);
    }

    fn entity_used(&mut self, name: &[u8], text_of: &dyn Fn(&[u8]) -> Option<Vec<u8>>) -> Handled {
        self.note_expanded('&', name);
        self.expansion.general_entity(name, text_of).unwrap_or_else(|| {
            let fix = self.unread_dtd.as_deref().unwrap_or("declare it in a DTD, or write the character itself");
            Err(format!("the entity `&{};` is not declared; {fix}", text(name)))
        })
    }

    fn parameter_entity_used(&mut self, name: &[u8], text: &[u8]) -> Handled {
        self.note_expanded('%', name);
        self.expansion.parameter_entity(text)
    }

    fn parameter_entity_missing(&mut self, name: &str) {
        self.loader.findings.warn(Warning::SkippedDtd, format!("the parameter entity `%{name};` is not declared"));
    }

    fn start_element(&mut self, tag: &StartTag) -> Handled {
        self.scope.enter();
        let limits = &self.loader.settings.limits;
        if self.scope.depth() > limits.element_depth {
            return Err(too_deep("elements", limits));
        }
        tag.declarations().for_each(|(prefix, namespace)| self.scope.bind(text(prefix), text(namespace)));
        if !tag.is_resolved() {
            self.check_names(tag)?;
        }
        if let Some(sink) = self.sink.take() {
            if !sink.start_in_place(tag, &self.facts) {
                let mut tag = self.tag(tag, sink)?;
                self.facts.apply(&mut tag);
                sink.start(tag);
            }
            self.sink = Some(sink);
        }
        Ok(())
    }

    fn end_element(&mut self, position: Position) {
        self.scope.leave();
        self.emit(|sink| sink.end(Some(position)));
    }

    fn text(&mut self, text: &str) {
        self.emit(|sink| sink.text(text));
    }

    fn comment(&mut self, text: &str) {
        if !self.is_in_dtd() {
            self.emit(|sink| sink.push(Node::Comment(text.into())));
        }
    }

    fn instruction(&mut self, target: &str, data: &str) {
        if !self.is_in_dtd() {
            self.emit(|sink| sink.push(Node::instruction(target, data)));
        }
    }
}
