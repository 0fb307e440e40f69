//! The lists that describe a snapshot, one line for each member.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use collectionfs_common::text::show;
use collectionfs_xml::Kind;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde::{Deserialize, Serialize};

use super::document::Document;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum List {
    Members,
    Members0,
    Uris,
    /// Its hash is the snapshot's id, so its form must never change.
    B3sums,
    Manifest,
    /// A collection catalog for Saxon. Its lines lie between the two texts of [`List::ends`].
    Catalog,
}

/// The bytes that are percent-encoded in a catalog. Those that remain are special neither in a URI nor in XML.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// A path in JSON, which holds only Unicode. One that is not UTF-8 is given in Base64 too.
#[derive(Serialize)]
pub struct JsonPath<'a> {
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_base64: Option<String>,
}

impl<'a> JsonPath<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let path = String::from_utf8_lossy(bytes);
        Self { path_base64: matches!(path, Cow::Owned(_)).then(|| BASE64_STANDARD.encode(bytes)), path }
    }
}

#[derive(Serialize)]
struct ManifestLine<'a> {
    #[serde(flatten)]
    path: JsonPath<'a>,
    uri: Option<String>,
    kind: Kind,
    content_type: &'a str,
    size: u64,
    mtime: i64,
    mtime_nsec: u32,
    blake3: &'a str,
}

impl List {
    /// What comes before the first member and after the last.
    pub fn ends(self) -> (&'static str, &'static str) {
        match self {
            Self::Catalog => {
                ("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<collection stable=\"true\">\n", "</collection>\n")
            }
            _ => ("", ""),
        }
    }

    /// Appends one member's line. `top` is a relative URI that leads from the list to the top of its snapshot.
    pub fn write(self, top: &str, path: &[u8], document: &Document, line: &mut Vec<u8>) {
        match self {
            Self::Members => line.extend(show(path).as_bytes()),
            Self::Members0 => line.extend(path),
            Self::Uris => line.extend(document.locator.uri().unwrap_or_default().as_bytes()),
            Self::B3sums => write_checksum(document.content.hash(), path, line),
            Self::Catalog => {
                line.extend(format!("  <doc href=\"{top}/{}\"/>", percent_encode(path, ESCAPED)).as_bytes())
            }
            Self::Manifest => {
                let record = ManifestLine {
                    path: JsonPath::new(path),
                    uri: document.locator.uri(),
                    kind: document.media.kind,
                    content_type: &document.media.media_type,
                    size: document.content.len(),
                    mtime: document.modified.seconds,
                    mtime_nsec: document.modified.nanoseconds,
                    blake3: &document.content.hash().to_hex(),
                };
                // Strings and numbers into memory: this cannot fail.
                let _ = serde_json::to_writer(&mut *line, &record);
            }
        }
        line.push(if self == Self::Members0 { 0 } else { b'\n' });
    }
}

/// As `b3sum` prints it: a backslash in front says that the name has escapes.
pub(super) fn write_checksum(hash: &blake3::Hash, path: &[u8], line: &mut Vec<u8>) {
    let escaped = path.iter().any(|byte| matches!(byte, b'\\' | b'\n' | b'\r'));
    if escaped {
        line.push(b'\\');
    }
    let digits = |byte: u8| [byte >> 4, byte & 15].map(|digit| digit + if digit < 10 { b'0' } else { b'a' - 10 });
    line.extend_from_slice(hash.as_bytes().map(digits).as_flattened());
    line.extend_from_slice(b"  ");
    if !escaped {
        return line.extend_from_slice(path);
    }
    for &byte in path {
        match byte {
            b'\\' => line.extend(br"\\"),
            b'\n' => line.extend(br"\n"),
            b'\r' => line.extend(br"\r"),
            _ => line.push(byte),
        }
    }
}
