//! What kind of item a member is.

use std::borrow::Cow;

use collectionfs_common::text::Charset;
use serde::{Deserialize, Serialize};

use super::xml_names::is_ncname;
use crate::options::{Parser, Processing};

/// How many of a member's first bytes [`classify`] looks at.
pub const SNIFFED_BYTES: usize = 512;

const XML_EXTENSIONS: &[&str] = &[
    "atom",
    "csl",
    "dbk",
    "dita",
    "ditamap",
    "ditaval",
    "fb2",
    "fo",
    "gml",
    "gpx",
    "kml",
    "mathml",
    "mei",
    "mets",
    "mml",
    "mods",
    "musicxml",
    "ncx",
    "nvdl",
    "odd",
    "opf",
    "opml",
    "rdf",
    "rels",
    "rng",
    "rss",
    "smil",
    "svg",
    "tei",
    "teicorpus",
    "tmx",
    "wsdl",
    "xaml",
    "xht",
    "xhtml",
    "xlf",
    "xliff",
    "xml",
    "xpl",
    "xproc",
    "xsd",
    "xsl",
    "xslt",
    "xspec",
];

/// Extensions for which `mime_guess` has no answer, or one that would have good files refused.
const CORRECTIONS: &[(&str, &str)] = &[
    ("dtd", "application/xml-dtd"),
    ("ent", "application/xml-external-parsed-entity"),
    ("jsonl", "application/jsonl"),
    ("ndjson", "application/x-ndjson"),
    ("svgz", "application/gzip"),
    ("xq", "application/xquery"),
    ("xql", "application/xquery"),
    ("xqm", "application/xquery"),
    ("xquery", "application/xquery"),
    ("xqy", "application/xquery"),
];

/// Extensions that unrelated formats share.
const AMBIGUOUS: &[&str] = &["in", "map", "mod", "org", "ts"];

/// The subtypes of `application/` that are text.
const TEXTUAL: &[&str] = &[
    "javascript",
    "json5",
    "jsonl",
    "n-quads",
    "n-triples",
    "relax-ng-compact-syntax",
    "rtf",
    "sparql-query",
    "sql",
    "toml",
    "trig",
    "x-csh",
    "x-httpd-php",
    "x-latex",
    "x-ndjson",
    "x-perl",
    "x-sh",
    "x-sql",
    "x-subrip",
    "x-tcl",
    "x-tex",
    "x-texinfo",
    "xml-dtd",
    "xml-external-parsed-entity",
    "xquery",
    "yaml",
];

const UNKNOWN: &str = "application/octet-stream";

/// What kind of item a member is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// An XML document.
    Xml,
    /// A JSON text.
    Json,
    /// An HTML page.
    Html,
    /// Any other text.
    Text,
    /// Anything else.
    Binary,
}

impl Kind {
    fn of_media_type(media_type: &str) -> Self {
        let essence = essence(media_type).to_ascii_lowercase();
        match (essence.split_once('/'), essence.rsplit(['/', '+']).next()) {
            (_, Some("xml")) => Self::Xml,
            (_, Some("json")) => Self::Json,
            (Some(("text", "html")), _) => Self::Html,
            (Some(("text", _)), _) => Self::Text,
            (Some(("application", subtype)), _) if TEXTUAL.contains(&subtype) => Self::Text,
            _ => Self::Binary,
        }
    }
}

/// A media type without its parameters.
pub(super) fn essence(media_type: &str) -> &str {
    media_type.split(';').next().unwrap_or_default().trim()
}

/// A member's kind and media type, from the options, then the type that its source `declared`,
/// then its name, then its first bytes.
pub fn classify(options: &Processing, declared: Option<&str>, name: &[u8], head: &[u8]) -> (Kind, Cow<'static, str>) {
    let head = &head[..head.len().min(SNIFFED_BYTES)];
    // Whatever decides the type, the source still knows the encoding.
    let with_charset = |media_type: &'static str| match declared.and_then(Charset::of_media_type) {
        Some(charset) => Cow::from(format!("{media_type}; charset={}", charset.name())),
        None => Cow::from(media_type),
    };
    // Servers give these types to any file that they do not recognise.
    let is_vague = |declared: &str| ["", UNKNOWN, "binary/octet-stream", "text/plain"].contains(&essence(declared));
    let media_type = match (&options.content_type, options.parser, declared) {
        (Some(given), _, _) => match declared.and_then(Charset::of_media_type) {
            Some(charset) if !given.contains("charset=") => format!("{given}; charset={}", charset.name()).into(),
            _ => given.clone().into(),
        },
        (None, Some(Parser::Html), _) => with_charset("text/html"),
        (None, Some(Parser::Xml), _) => with_charset("application/xml"),
        (None, None, Some(declared)) if !is_vague(declared) => declared.to_owned().into(),
        (None, None, _) => with_charset(by_extension(name, head).unwrap_or_else(|| by_content(head))),
    };
    (Kind::of_media_type(&media_type), media_type)
}

/// Whether a member that was not taken for XML may have been meant as XML. Such a member is often a broken one, whose
/// first bytes had to decide because its extension is unknown.
pub(super) fn may_be_meant_as_xml(name: &[u8], media_type: &str, head: &[u8]) -> bool {
    match by_extension(name, head) {
        // These begin with a declaration too, but are only parts of documents.
        Some("application/xml-dtd" | "application/xml-external-parsed-entity") => false,
        Some(known) => Kind::of_media_type(known) == Kind::Xml || head.starts_with(b"<?xml "),
        // Any type that `by_content` does not give was declared by the source.
        None => [UNKNOWN, "text/plain", "text/html", "application/json"].contains(&essence(media_type)),
    }
}

fn by_extension(name: &[u8], head: &[u8]) -> Option<&'static str> {
    let dot = name.iter().rposition(|&byte| byte == b'.')?;
    let extension = str::from_utf8(&name[dot + 1..]).ok()?.to_ascii_lowercase();
    let extension = extension.as_str();
    let guess = || mime_guess::from_ext(extension).first_raw();
    if extension == "xml" {
        Some("application/xml")
    } else if XML_EXTENSIONS.contains(&extension) {
        guess().filter(|guess| guess.ends_with("+xml")).or(Some("application/xml"))
    } else if let Some((_, corrected)) = CORRECTIONS.iter().find(|(known, _)| *known == extension) {
        Some(corrected)
    } else {
        // `mime_guess` takes the likes of `.config`, `.res` and `.master` for XML, which only some such files are.
        let is_believable = |guess: &&str| match Kind::of_media_type(guess) {
            Kind::Xml => by_content(head) == "application/xml",
            _ => *guess != UNKNOWN && !AMBIGUOUS.contains(&extension),
        };
        guess().filter(is_believable)
    }
}

fn by_content(head: &[u8]) -> &'static str {
    let marked = Charset::marked(head);
    let text = match marked.or_else(|| Some((Charset::wide(head)?, head))) {
        // The head may end inside a character.
        Some((charset, rest)) => charset.decode(rest).unwrap_or_else(Cow::from),
        None => String::from_utf8_lossy(head),
    };
    let start = text.trim_ascii_start();
    let is_binary = |c: char| c < ' ' && !matches!(c, '\t'..='\r' | '\x1a' | '\x1b');
    // Zeros alone do not make unmarked bytes UTF-16.
    let is_doubtful = marked.is_none() && head.contains(&0) && !start.starts_with(['<', '{', '[']);
    if is_doubtful || text.contains(is_binary) {
        UNKNOWN
    } else if let Some(markup) = markup_type(start) {
        markup
    } else if starts_like_json(start, head.len() == SNIFFED_BYTES) {
        "application/json"
    } else {
        "text/plain"
    }
}

fn markup_type(start: &str) -> Option<&'static str> {
    let markup = start.strip_prefix('<')?.to_ascii_lowercase();
    if let Some((_, after)) = markup.strip_prefix("!--").and_then(|comment| comment.split_once("-->")) {
        return markup_type(after.trim_ascii_start());
    }
    let mut words = markup.split(|c: char| c.is_ascii_whitespace() || c == '>').filter(|word| !word.is_empty());
    let is_name = |word: &str| word.trim_end_matches('/').splitn(2, ':').all(is_ncname);
    match (words.next()?, words.next()) {
        ("!doctype", Some("html")) | ("html" | "head" | "body", _) => Some("text/html"),
        ("!doctype", _) => Some("application/xml"),
        (word, _) if word.starts_with("?xml") || word.starts_with("!--") => Some("application/xml"),
        (word, _) => (markup.starts_with(word) && is_name(word)).then_some("application/xml"),
    }
}

/// An object or an array, so that `[section]` and JSON Lines stay text.
fn starts_like_json(start: &str, is_cut: bool) -> bool {
    let parsed = || serde_json::from_str::<serde::de::IgnoredAny>(start);
    start.starts_with(['{', '[']) && parsed().map_or_else(|error| is_cut && error.is_eof(), |_| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(name: &str, head: impl AsRef<[u8]>) -> Kind {
        classify(&Processing::default(), None, name.as_bytes(), head.as_ref()).0
    }

    #[test]
    fn content_decides_in_any_unicode_encoding() {
        let long_array = format!("[{}1]", "1, ".repeat(SNIFFED_BYTES));
        for (text, expected) in [
            ("<?xml version='1.0'?><html/>", Kind::Xml),
            ("\n <é:a/>", Kind::Xml),
            ("<!-- c -->\n<!DOCTYPE book>", Kind::Xml),
            ("<!-- c -->\n<!doctype HTML><p>", Kind::Html),
            ("<HTML lang=en>", Kind::Html),
            ("{\"a\": [1]}", Kind::Json),
            (&long_array, Kind::Json),
            ("{\"a\": 1}\n{\"a\": 2}\n", Kind::Text),
            ("[section]", Kind::Text),
            ("<?php echo 1;", Kind::Text),
            ("<http://example.org/s> <p> <o> .", Kind::Text),
            ("< 3", Kind::Text),
            ("<!ELEMENT a EMPTY>", Kind::Text),
        ] {
            let marked = format!("\u{feff}{text}");
            let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect::<Vec<u8>>();
            for bytes in [text.into(), marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(kind("a", &bytes), expected, "{text} as {bytes:?}");
            }
        }
        assert_eq!(kind("a", b"<\0a\0/\0>\0"), Kind::Xml);
        assert_eq!(kind("a", b"caf\xe9"), Kind::Text);
        assert_eq!(kind("a", b"A\0\x10\x27"), Kind::Binary);
        assert_eq!(kind("a", b"\x7fELF\x02\x01"), Kind::Binary);
    }

    #[test]
    fn misleading_extensions_are_not_believed() {
        for name in ["a.dtd", "a.ent", "a.mod", "a.config", "a.ts", "a.java", "a.sh", "a.jsonl", "a.xq", "a.sch"] {
            assert_eq!(kind(name, "words"), Kind::Text, "{name}");
        }
        assert_eq!(kind("a.ent", "<p/><p/>"), Kind::Text);
        assert_eq!(kind("a.config", "<a/>"), Kind::Xml);
        assert_eq!(kind("a.svgz", b"\x1f\x8b"), Kind::Binary);
        assert_eq!(kind("a.DITA", "broken"), Kind::Xml);
    }

    #[test]
    fn options_outrank_the_source_which_outranks_the_name() {
        let mut options = Processing::default();
        let media_type = |options: &Processing, declared| classify(options, Some(declared), b"a.xml", b"").1;
        assert_eq!(media_type(&options, "application/json"), "application/json");
        assert_eq!(media_type(&options, UNKNOWN), "application/xml");
        options.parser = Some(Parser::Html);
        assert_eq!(media_type(&options, "text/plain;charset=koi8-r"), "text/html; charset=KOI8-R");
        options.content_type = Some("text/csv".into());
        assert_eq!(media_type(&options, "application/json"), "text/csv");
    }
}
