//! Feeds a document to the validators of some grammars, from the parser or from a tree.

use std::collections::HashSet;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_relaxng::datatypes::Context;
use collectionfs_relaxng::{Location, NameRef, Validator, Violation};
use url::Url;

use super::grammar::Grammar;
use crate::findings::{self, Findings};
use crate::libxml::{self, RawName, StartTag};
use crate::loader::Loader;
use crate::tree::{Node, QName, Tag, XmlTree};
use crate::warning::Warning;
use crate::xml::dtd_facts::DtdFacts;
use crate::xml::read;
use crate::xml::sink::Sink;
use crate::xml::source::XmlSource;
use crate::xml_names::Namespaces;

/// Parses a document. If it is not well-formed, that is its one error: what follows the slip was not meant so.
pub fn validate_stream(grammars: &[&Grammar], source: &XmlSource, loader: &mut Loader) -> Result<(), Diagnostic> {
    let (mut validation, mut findings) = (Validation::new(grammars), Findings::default());
    let parsed = read::stream(source, loader, &mut validation);
    validation.finish(&mut findings);
    parsed.map(|()| loader.findings.extend(findings))
}

pub fn validate_tree(grammar: &Grammar, document: &XmlTree, findings: &mut Findings) {
    let mut validation = Validation::new(&[grammar]);
    validation.scope.unparsed_entities = document.unparsed_entities.keys().cloned().collect();
    document.children.iter().for_each(|node| validation.node(node));
    validation.finish(findings);
}

#[derive(Default)]
struct Scope {
    namespaces: Namespaces,
    unparsed_entities: HashSet<String>,
}

impl Context for Scope {
    fn namespace(&self, prefix: &str) -> Option<&str> {
        self.namespaces.namespace(prefix)
    }

    fn is_unparsed_entity(&self, name: &str) -> bool {
        self.unparsed_entities.contains(name)
    }
}

impl Scope {
    /// The parser has checked that the prefix is declared.
    fn resolve<'a>(&'a self, name: RawName<'a>, is_attribute: bool) -> NameRef<'a> {
        let (prefix, local) = (utf8(name.prefix), utf8(name.local));
        let namespace = if is_attribute && prefix.is_empty() { None } else { self.namespace(prefix) };
        NameRef { prefix, local, namespace: namespace.unwrap_or_default() }
    }
}

/// Somewhere in another file, to which the member leads at a position, or else in the member.
fn location_in(file: &Option<(Url, Position)>) -> findings::Location<'_> {
    file.as_ref().map(|(url, reference)| findings::Location::in_file(url, *reference)).unwrap_or_default()
}

fn utf8(bytes: &[u8]) -> &str {
    libxml::utf8(bytes).unwrap_or("\u{fffd}")
}

fn name_ref(name: &QName) -> NameRef<'_> {
    NameRef { prefix: &name.prefix, local: &name.local, namespace: &name.namespace }
}

/// The validation of one document.
struct Validation<'a> {
    validators: Vec<Validator>,
    grammars: Vec<&'a Grammar>,
    scope: Scope,
    /// Where the next text starts. The parser tells only where tags are, so text and comments move it on.
    cursor: Location,
    /// The other files, each with the place in the member that leads to it. A [`Location`] counts them from 1.
    files: Vec<(String, Position)>,
    /// The file that is being parsed, not counting entities: the member, or what it includes.
    document: u32,
    /// For each open element: its file, and where to go on after it if its parent is in another.
    open: Vec<(u32, Option<Location>)>,
}

impl<'a> Validation<'a> {
    fn new(grammars: &[&'a Grammar]) -> Self {
        Self {
            validators: grammars.iter().map(|one| one.validator()).collect(),
            grammars: grammars.to_vec(),
            scope: Scope::default(),
            cursor: Location::default(),
            files: Vec::new(),
            document: 0,
            open: Vec::new(),
        }
    }

    fn finish(mut self, findings: &mut Findings) {
        for (grammar, mut validator) in self.grammars.iter().zip(std::mem::take(&mut self.validators)) {
            if let Some(why) = &grammar.ids_unchecked {
                findings.warn(Warning::UncheckedIds, why);
            }
            let report = validator.finish();
            grammar.idle.set(Some(validator));
            for Violation { location: Location { file, position }, mut message, first } in report.violations {
                let parsed =
                    |file| self.file(file).and_then(|(url, reference)| Some((Url::parse(url).ok()?, *reference)));
                let file = parsed(file);
                if let Some((first_file, line)) = first {
                    message += &location_in(&file).pointing_to_first(location_in(&parsed(first_file)).at((line, 1)));
                }
                // HTML has no positions.
                let error = Diagnostic::error(message).at(Some(position).filter(|(line, _)| *line > 0));
                findings.add_at(location_in(&file), error);
            }
            findings.add_unlisted_errors(report.omitted);
        }
    }

    fn file(&self, number: u32) -> Option<&(String, Position)> {
        self.files.get((number as usize).checked_sub(1)?)
    }

    /// Numbers a file to which the current document refers at `reference`.
    fn add_file(&mut self, url: &str, reference: Position) -> u32 {
        let file = (url.to_owned(), self.file(self.document).map_or(reference, |(_, outermost)| *outermost));
        if self.files.last() != Some(&file) {
            self.files.push(file);
        }
        self.files.len() as u32
    }

    /// Moves to a start tag. If it is in an external `entity`, `position` is that of the reference.
    fn enter(&mut self, position: Position, entity: Option<(&str, Position)>) {
        let in_document = Location { file: self.document, position };
        let parent = self.open.last().map_or(0, |(file, _)| *file);
        self.cursor = match entity {
            Some((url, position)) if self.file(parent).is_some_and(|file| file.0 == url) => {
                Location { file: parent, position }
            }
            Some((url, inside)) => Location { file: self.add_file(url, position), position: inside },
            None => in_document,
        };
        self.open.push((self.cursor.file, (self.cursor.file != parent).then_some(in_document)));
        self.scope.namespaces.enter();
    }

    fn node(&mut self, node: &Node) {
        match node {
            Node::Element(element) => {
                let (tag, outer) = (&element.tag, self.document);
                if let Some((url, include)) = tag.included_from.as_deref() {
                    self.document = self.add_file(url.as_str(), *include);
                }
                self.start_tag(tag);
                element.children.iter().for_each(|child| self.node(child));
                self.end(tag.end.or(tag.position));
                if let Some(from) = &tag.included_from {
                    (self.document, self.cursor) = (outer, Location { file: outer, position: from.1 });
                }
            }
            Node::Text(text) => self.text(text),
            Node::Comment(_) | Node::Instruction(_) => self.push(node.clone()),
        }
    }

    fn start_tag(&mut self, tag: &Tag) {
        let entity = tag.written_in.as_ref().map(|(url, position)| (url.as_str(), *position));
        self.enter(tag.position.unwrap_or_default(), entity);
        tag.declarations.iter().for_each(|(prefix, namespace)| self.scope.namespaces.bind(prefix, namespace));
        for validator in &mut self.validators {
            let attributes = tag.attributes.iter().map(|one| (name_ref(&one.name), &*one.value));
            validator.start(name_ref(&tag.name), attributes, self.cursor, &self.scope);
        }
        self.pass(">");
    }

    /// Moves the cursor past some text.
    fn pass(&mut self, text: &str) {
        // Most texts are a few spaces, so one plain loop is faster than searching and counting.
        let (mut line, mut column) = self.cursor.position;
        for byte in text.bytes() {
            let starts_character = byte & 0xc0 != 0x80;
            (line, column) = match byte {
                b'\n' if line > 0 => (line.saturating_add(1), 1),
                _ => (line, column.saturating_add(starts_character.into())),
            };
        }
        self.cursor.position = (line, column);
    }
}

impl Sink for Validation<'_> {
    fn start(&mut self, tag: Tag) {
        self.start_tag(&tag);
    }

    fn start_in_place(&mut self, tag: &StartTag, facts: &DtdFacts) -> bool {
        if self.scope.namespaces.depth() == 0 {
            self.scope.unparsed_entities = facts.unparsed_entities.keys().cloned().collect();
        }
        self.enter(tag.position, tag.entity_url().as_deref().map(|url| (url, tag.position_in_file)));
        tag.declarations().for_each(|(prefix, namespace)| self.scope.namespaces.bind(utf8(prefix), utf8(namespace)));
        for validator in &mut self.validators {
            let attributes = tag.attributes().map(|one| (self.scope.resolve(one.name, true), utf8(one.value)));
            validator.start(self.scope.resolve(tag.name(), false), attributes, self.cursor, &self.scope);
        }
        self.pass(">");
        true
    }

    fn end(&mut self, position: Option<Position>) {
        let ((file, after), (line, column)) = (self.open.pop().unwrap_or_default(), position.unwrap_or_default());
        // The parser is past an end tag's `>`, whereas it stops on that of a start tag.
        let location = Location { file, position: (line, column.saturating_sub(1).max(1)) };
        self.validators.iter_mut().for_each(|validator| validator.end(location, &self.scope));
        self.scope.namespaces.leave();
        self.cursor = after.unwrap_or(Location { file, position: (line, column) });
    }

    fn text(&mut self, text: &str) {
        self.validators.iter_mut().for_each(|validator| validator.text(text, self.cursor));
        self.pass(text);
    }

    fn push(&mut self, node: Node) {
        match &node {
            Node::Comment(text) => ["<!--", text, "-->"].into_iter().for_each(|part| self.pass(part)),
            Node::Instruction(text) => ["<?", text, "?>"].into_iter().for_each(|part| self.pass(part)),
            Node::Element(_) | Node::Text(_) => {}
        }
    }
}
