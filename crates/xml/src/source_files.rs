//! The files beside a member that is not a local file, which a worker asks its parent for.
//!
//! A worker knows such a member by a stand-in URL, `source-file:///TOP/PATH`. So references resolve as
//! they would in a directory, and one that climbs out of the source loses `TOP`.

use std::cell::RefCell;
use std::sync::Arc;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::limits::{exceeded, show_size};
use collectionfs_common::text::show;
use collectionfs_common::uri::encode_path;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::Url;

/// The start of every stand-in URL.
pub const STAND_IN: &str = "source-file:///";

/// The URL that stands for `!/` in an option such as `schema=!/a.xsd`, until a member shows which source is meant.
pub const OWN_SOURCE: &str = "own-source:///";

/// The URL to load for a schema that an option names, when `member` is validated.
pub fn locate(schema: &Url, member: &Url) -> Result<Url, String> {
    let Some(path) = schema.as_str().strip_prefix(OWN_SOURCE) else { return Ok(schema.clone()) };
    let top = member.as_str().strip_prefix(STAND_IN).and_then(|rest| rest.split('/').next());
    top.and_then(|top| Url::parse(&format!("{STAND_IN}{top}/{path}")).ok()).ok_or_else(|| {
        format!("`!/{path}` names a file of an archive, a git revision or an S3 prefix, and a member is in none; give the schema's own path")
    })
}

/// A member's own source. Its files stay the same for as long as a [`Processor`](super::Processor) lasts.
pub trait SourceFiles {
    /// A name that no other source has.
    fn source(&self) -> &str;

    /// The member's own path in it.
    fn own_path(&self) -> &[u8];

    /// The file at a relative path with no empty, `.` or `..` part, if there is one.
    fn read(&self, path: &[u8]) -> Result<Option<Arc<[u8]>>>;
}

#[derive(Serialize, Deserialize)]
pub enum SourceFileAnswer {
    /// The file's stand-in URL in normal form. The frame's body is the file's bytes.
    Found(String),
    Absent,
    Outside,
    Unreadable(String),
    /// The file exceeds a limit, or cannot be read just now.
    Fatal(String),
}

/// Runs in the parent, and answers a worker's requests for the files beside one member.
pub struct SourceFileServer<'a> {
    source_files: Option<&'a dyn SourceFiles>,
    top: String,
    max_size: u64,
    /// A failure that may pass, after which the member's result does not count.
    pub transient_error: RefCell<Option<Error>>,
}

impl<'a> SourceFileServer<'a> {
    pub fn new(source_files: Option<&'a dyn SourceFiles>, max_size: u64) -> Self {
        let top = blake3::hash(source_files.map_or("", SourceFiles::source).as_bytes());
        Self {
            source_files,
            top: format!("{STAND_IN}{:.16}/", top.to_hex().as_str()),
            max_size,
            transient_error: RefCell::default(),
        }
    }

    /// The member's stand-in URL.
    pub fn base(&self) -> Option<String> {
        self.source_files.map(|source_files| format!("{}{}", self.top, encode_path(source_files.own_path())))
    }

    /// The path that a stand-in URL means, unless it is outside the source.
    pub fn path_of(&self, url: &str) -> Option<Vec<u8>> {
        let written = url.strip_prefix(&self.top)?.split(['?', '#']).next().unwrap_or_default();
        let path: Vec<u8> = percent_decode_str(written).collect();
        let parts: Vec<&[u8]> = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect();
        (!parts.contains(&&b".."[..])).then(|| parts.join(&b'/'))
    }

    pub fn answer(&self, url: &str) -> (SourceFileAnswer, Arc<[u8]>) {
        let Some((source_files, path)) = self.source_files.zip(self.path_of(url)) else {
            return (SourceFileAnswer::Outside, Arc::default());
        };
        let answer = match source_files.read(&path) {
            Ok(Some(bytes)) if bytes.len() as u64 <= self.max_size => {
                return (SourceFileAnswer::Found(format!("{}{}", self.top, encode_path(&path))), bytes);
            }
            Ok(Some(_)) => {
                let size = show_size(self.max_size);
                SourceFileAnswer::Fatal(exceeded(format_args!("it is larger than {size}"), "parsed-size"))
            }
            Ok(None) => SourceFileAnswer::Absent,
            Err(error) if error.may_pass() || error.kind() == ErrorKind::Other => {
                let why = error.message().to_owned();
                self.transient_error.replace(Some(error.at(format_args!("cannot load {} for now", show(&path)))));
                SourceFileAnswer::Fatal(why)
            }
            Err(error) => SourceFileAnswer::Unreadable(error.message().to_owned()),
        };
        (answer, Arc::default())
    }

    /// A worker's message, with each stand-in URL as a path in the source.
    pub fn reword(&self, message: &mut String) {
        let ends_url = |c: char| c.is_whitespace() || "\"<>\\`".contains(c);
        let mut from = 0;
        while let Some(start) = message[from..].find(STAND_IN).map(|offset| from + offset) {
            let end = message[start..].find(ends_url).map_or(message.len(), |length| start + length);
            let path = decoded(&message[start..end].replace(&self.top, "").replace(STAND_IN, "../"));
            message.replace_range(start..end, &path);
            from = start + path.len();
        }
    }
}

/// A finding's place for a person to read: in the URI of a member of an archive or a git revision, the path is decoded.
pub fn decoded_place(place: &str) -> String {
    match place.split_once("!/").filter(|_| place.starts_with("jar:") || place.starts_with("git+")) {
        Some((source, path)) => format!("{source}!/{}", decoded(path)),
        None => place.to_owned(),
    }
}

fn decoded(path: &str) -> String {
    show(percent_decode_str(path).collect::<Vec<u8>>())
}
