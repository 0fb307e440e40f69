//! What kind of item a member is.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::uri::{Parser, Processing};

/// How many of a member's first bytes [`classify`] looks at.
pub const SNIFFED_BYTES: usize = 512;

const XML_EXTENSIONS: &[&str] = &[
    "xml", "xsd", "xsl", "xslt", "svg", "xhtml", "rdf", "dita", "ditamap", "tei", "odd", "rng", "sch", "xpl", "wsdl",
    "atom", "rss", "fo", "dbk", "kml", "gpx", "opf", "ncx", "xlf", "xliff", "mml", "rels",
];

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
        let essence = media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let is = |syntax: &str| essence.rsplit(['/', '+']).next() == Some(syntax);
        match essence.as_str() {
            _ if is("xml") => Self::Xml,
            _ if is("json") => Self::Json,
            "text/html" => Self::Html,
            _ if essence.starts_with("text/") => Self::Text,
            _ => Self::Binary,
        }
    }
}

/// A member's kind and media type, from the options, then the type that its source `declared`,
/// then its name, then its first bytes.
pub fn classify(options: &Processing, declared: Option<&str>, name: &[u8], head: &[u8]) -> (Kind, Cow<'static, str>) {
    let media_type: Cow<str> = match (&options.content_type, options.parser, declared) {
        (Some(given), _, _) => given.clone().into(),
        (None, Some(Parser::Html), _) => "text/html".into(),
        (None, Some(Parser::Xml), _) => "application/xml".into(),
        (None, None, Some(declared)) => declared.to_owned().into(),
        (None, None, None) => by_extension(name).unwrap_or_else(|| by_content(head)).into(),
    };
    (Kind::of_media_type(&media_type), media_type)
}

fn by_extension(name: &[u8]) -> Option<&'static str> {
    let dot = name.iter().rposition(|&byte| byte == b'.')?;
    let extension = str::from_utf8(&name[dot + 1..]).ok()?.to_ascii_lowercase();
    let guess = mime_guess::from_ext(&extension).first_raw();
    if XML_EXTENSIONS.contains(&extension.as_str()) {
        return guess.filter(|guess| guess.ends_with("+xml")).or(Some("application/xml"));
    }
    guess
}

fn by_content(head: &[u8]) -> &'static str {
    match head.trim_ascii_start() {
        [b'<', ..] => "application/xml",
        _ if head.contains(&0) => "application/octet-stream",
        _ => "text/plain",
    }
}
