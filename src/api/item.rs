//! One member of a collection.

use std::ffi::OsStr;
use std::fmt;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show;
use collectionfs_xml::Kind;

use super::digest::Digest;
use super::reader::{ItemReader, KeptDocument};
use crate::resolve::Name;

/// A member of a collection, with the bytes that a mount would serve for it.
///
/// Two items are equal if they are the same document, as XPath's `is` has it. Equal bytes are
/// not enough. An item stays readable for as long as it lives, whatever becomes of its context.
#[derive(Clone)]
pub struct Item {
    path: Name,
    kept: KeptDocument,
}

impl Item {
    pub(super) fn new(path: Name, kept: KeptDocument) -> Self {
        Self { path, kept }
    }

    /// Its path in the collection's directory.
    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    /// Its absolute URI, unless a resolver gave its bytes directly.
    pub fn uri(&self) -> Option<String> {
        self.kept.document.locator.uri()
    }

    /// What kind of item it is.
    pub fn kind(&self) -> Kind {
        self.kept.document.media.kind
    }

    /// Its media type, such as `application/xml`.
    pub fn content_type(&self) -> &str {
        &self.kept.document.media.media_type
    }

    /// The number of its bytes.
    pub fn size(&self) -> u64 {
        self.kept.document.content.len()
    }

    /// The BLAKE3 of its bytes, which is known without reading them.
    pub fn hash(&self) -> Digest {
        Digest::of(*self.kept.document.content.hash())
    }

    /// Its mtime, as a mount shows it.
    pub fn modified(&self) -> SystemTime {
        self.kept.document.modified.to_system_time()
    }

    /// All of its bytes.
    ///
    /// # Errors
    ///
    /// `FODC0003` if they cannot be delivered: the store is damaged, or the source of a `copy=no`
    /// collection has changed.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.kept.document.stream(self.kept.store(), |piece| bytes.write_all(piece).map_err(Error::other))?;
        Ok(bytes)
    }

    /// Its bytes as text.
    ///
    /// # Errors
    ///
    /// Those of [`bytes`](Self::bytes), and `FODC0002` if they are not UTF-8.
    pub fn text(&self) -> Result<String> {
        let not_text = |error| {
            Error::unavailable(format!("{}: {error}; `unparsed=yes` with `encoding` converts it", show(&self.path)))
        };
        String::from_utf8(self.bytes()?).map_err(not_text)
    }

    /// Reads its bytes in pieces and from any position, for an item too large to hold in memory.
    pub fn reader(&self) -> ItemReader {
        ItemReader::new(self.kept.clone())
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.kept.engine, &other.kept.engine)
            && self.kept.document.identity(&self.path) == other.kept.document.identity(&other.path)
    }
}

impl Eq for Item {}

impl fmt::Debug for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Item")
            .field("path", &self.path())
            .field("kind", &self.kind())
            .field("size", &self.size())
            .finish()
    }
}
