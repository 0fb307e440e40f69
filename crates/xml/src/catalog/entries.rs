//! Reads the entries of one catalog file.

use collectionfs_common::error::Diagnostic;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::libxml::{Handled, Handler, Resource, StartTag};
use crate::{libxml, xml_text};

const NAMESPACE: &[u8] = b"urn:oasis:names:tc:entity:xmlns:xml:catalog";

/// The kind of identifier that an entry applies to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum IdentifierKind {
    System,
    Public,
    Uri,
}

impl IdentifierKind {
    /// An identifier in the form in which it is compared: two spellings of it give the same bytes.
    pub fn key(self, identifier: &str) -> Vec<u8> {
        match self {
            Self::Public => identifier.split_ascii_whitespace().collect::<Vec<_>>().join(" ").into_bytes(),
            Self::System | Self::Uri => percent_decode_str(identifier).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    Exact(IdentifierKind),
    Rewrite(IdentifierKind),
    Suffix(IdentifierKind),
    Delegate(IdentifierKind),
    Next,
}

pub struct CatalogEntry {
    pub rule: Rule,
    /// The whole, the start or the end of an identifier, as [`IdentifierKind::key`] gives it.
    pub key: Vec<u8>,
    pub target: Url,
}

/// An element's rule, and the attributes that hold its key and its target.
fn syntax(element: &[u8]) -> Option<(Rule, &'static str, &'static str)> {
    Some(match element {
        b"public" => (Rule::Exact(IdentifierKind::Public), "publicId", "uri"),
        b"system" => (Rule::Exact(IdentifierKind::System), "systemId", "uri"),
        b"uri" => (Rule::Exact(IdentifierKind::Uri), "name", "uri"),
        b"rewriteSystem" => (Rule::Rewrite(IdentifierKind::System), "systemIdStartString", "rewritePrefix"),
        b"rewriteURI" => (Rule::Rewrite(IdentifierKind::Uri), "uriStartString", "rewritePrefix"),
        b"systemSuffix" => (Rule::Suffix(IdentifierKind::System), "systemIdSuffix", "uri"),
        b"uriSuffix" => (Rule::Suffix(IdentifierKind::Uri), "uriSuffix", "uri"),
        b"delegatePublic" => (Rule::Delegate(IdentifierKind::Public), "publicIdStartString", "catalog"),
        b"delegateSystem" => (Rule::Delegate(IdentifierKind::System), "systemIdStartString", "catalog"),
        b"delegateURI" => (Rule::Delegate(IdentifierKind::Uri), "uriStartString", "catalog"),
        b"nextCatalog" => (Rule::Next, "", "catalog"),
        _ => return None,
    })
}

pub fn parse(bytes: &[u8], url: &Url) -> Result<Vec<CatalogEntry>, Diagnostic> {
    let mut reader = EntryReader { bases: vec![Some(url.clone())], entries: Vec::new() };
    libxml::parse(&xml_text::prepare(bytes, None)?, url.as_str(), &mut reader)
        .map_err(|failure| Diagnostic::error(failure.message).at(failure.position))?;
    Ok(reader.entries)
}

struct EntryReader {
    /// The base of the file and of each open element. `None` inside one that is foreign, and so ignored.
    bases: Vec<Option<Url>>,
    entries: Vec<CatalogEntry>,
}

fn attribute<'a>(tag: &'a StartTag, prefix: &str, local: &str) -> Option<&'a str> {
    let mut attributes = tag.attributes();
    let found = attributes.find(|found| (found.name.prefix, found.name.local) == (prefix.as_bytes(), local.as_bytes()));
    str::from_utf8(found?.value).ok()
}

/// The entry that a tag gives. One that lacks a required attribute is ignored.
fn entry(tag: &StartTag, base: &Url) -> Option<CatalogEntry> {
    let (rule, key, target) = syntax(tag.name().local)?;
    let key = match rule {
        Rule::Next => Vec::new(),
        Rule::Exact(kind) | Rule::Rewrite(kind) | Rule::Suffix(kind) | Rule::Delegate(kind) => {
            kind.key(attribute(tag, "", key)?)
        }
    };
    Some(CatalogEntry { rule, key, target: base.join(attribute(tag, "", target)?).ok()? })
}

impl Handler for EntryReader {
    /// A catalog's own DTD is not read, since it adds nothing that is needed.
    fn load(&mut self, url: &str, _public_id: Option<&str>) -> Handled<Resource> {
        Ok(Resource::blank(url))
    }

    fn start_element(&mut self, tag: &StartTag) -> Handled {
        let is_ours = tag.namespace() == NAMESPACE;
        if self.bases.len() == 1 && !(is_ours && tag.name().local == b"catalog") {
            return Err(format!("its root must be `<catalog xmlns=\"{}\">`", NAMESPACE.escape_ascii()));
        }
        let outer = self.bases.last().cloned().flatten().filter(|_| is_ours);
        let base =
            outer.map(|outer| attribute(tag, "xml", "base").and_then(|own| outer.join(own).ok()).unwrap_or(outer));
        self.entries.extend(base.as_ref().and_then(|base| entry(tag, base)));
        self.bases.push(base);
        Ok(())
    }

    fn end_element(&mut self, _: (u32, u32)) {
        self.bases.pop();
    }
}
