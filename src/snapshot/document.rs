//! Documents: the bytes that a member has, with their attributes.

use std::borrow::Cow;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::text::show_path;
use collectionfs_common::uri::file_uri;
use collectionfs_store::{Object, SharedBytes, Store};
use collectionfs_xml::{Kind, Processing};

use super::block_hashes;
use crate::local::Access;
use crate::resolve::Origin;
use crate::uri::{Mtime, Options};

#[derive(Clone, Debug, PartialEq)]
pub struct Document {
    pub content: Content,
    pub media: Media,
    pub modified: Timestamp,
    pub access: Access,
    pub locator: Locator,
    pub options_hash: OptionsHash,
}

/// Where a document's bytes are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Stored(Object),
    /// Left at the source, as `copy=no` asks.
    AtSource {
        /// The hash and length of the bytes.
        whole: Object,
        /// `None` if the bytes are one block, which `whole` is enough to check.
        block_hashes: Option<Object>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Media {
    pub kind: Kind,
    pub media_type: Cow<'static, str>,
}

/// Where a member came from.
#[derive(Clone, Debug, PartialEq)]
pub enum Locator {
    File(PathBuf),
    Uri(String),
    /// The member has no URI: a resolver gave its bytes directly.
    None,
}

/// A hash of the options that decide what a source becomes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct OptionsHash(pub [u8; 8]);

/// A hash of a document's source, options, bytes and attributes, and so of all that a reader can tell about it. Inode
/// numbers are derived from it, so they need no table in memory and stay the same after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity(pub u128);

impl OptionsHash {
    pub fn of(options: &Options) -> Self {
        // If another option has members parsed anyway, `on-error` changes no member's bytes, so it must not count.
        let processing = Processing { checked: options.processing.parses(), ..options.processing.clone() };
        let mtime = if options.mtime == Mtime::Changed { " mtime=changed" } else { "" };
        Self(blake3::hash(format!("{processing:?} {}{mtime}", options.copy).as_bytes()).as_bytes().as_chunks().0[0])
    }
}

impl Locator {
    pub fn of(origin: &Origin) -> Self {
        match origin {
            Origin::File(file) => Self::File(file.path()),
            Origin::Other(source) => source.uri().map_or(Self::None, |uri| Self::Uri(uri.into())),
        }
    }

    pub fn uri(&self) -> Option<String> {
        match self {
            Self::File(path) => Some(file_uri(path)),
            Self::Uri(uri) => Some(uri.clone()),
            Self::None => None,
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::Uri(_) | Self::None => None,
        }
    }

    /// Bytes that are equal for equal URIs, and cheaper to make than those. A path cannot be mistaken for a URI, since
    /// it starts with a slash.
    pub fn key(&self) -> Option<&[u8]> {
        match self {
            Self::File(path) => Some(path.as_os_str().as_bytes()),
            Self::Uri(uri) => Some(uri.as_bytes()),
            Self::None => None,
        }
    }

    /// Bytes that identify a member's source within its collection: its key or, if it has none, a NUL and the member's
    /// `name`.
    pub fn key_or(&self, name: &[u8]) -> Cow<'_, [u8]> {
        self.key().map_or_else(|| [&[0], name].concat().into(), Cow::Borrowed)
    }
}

impl Content {
    /// The hash and length of the bytes, wherever they are.
    pub fn whole(&self) -> &Object {
        let (Self::Stored(whole) | Self::AtSource { whole, .. }) = self;
        whole
    }

    pub fn hash(&self) -> &Hash {
        &self.whole().hash
    }

    pub fn len(&self) -> u64 {
        self.whole().len
    }

    /// The object that the store keeps for the document: its bytes, or their block hashes.
    pub fn object(&self) -> Option<Object> {
        match *self {
            Self::Stored(object) => Some(object),
            Self::AtSource { block_hashes, .. } => block_hashes,
        }
    }

    pub fn is_sound(&self, store: &Store) -> bool {
        self.object().is_none_or(|object| store.is_sound(&object))
    }
}

impl Document {
    /// `name` is part of the identity only if the document has no URI.
    pub fn identity(&self, name: &[u8]) -> Identity {
        let Self { content, media, modified, access, locator, options_hash } = self;
        let fields =
            (content.hash(), media.kind, &media.media_type, modified, access, locator.key_or(name), options_hash.0);
        let bytes = postcard::to_extend(&fields, Vec::with_capacity(256)).expect("plain values, into memory");
        Identity(u128::from_le_bytes(blake3::hash(&bytes).as_bytes().as_chunks().0[0]))
    }

    /// The mode on another machine: readable by all, and executable if the owner could run the document here.
    pub(super) fn portable_mode(&self) -> u16 {
        if self.access.mode & 0o100 == 0 { 0o444 } else { 0o555 }
    }

    /// Up to `size` of its bytes from `offset`: those that were captured, or an error.
    pub fn read<'a>(&self, store: &Store, offset: u64, size: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let read = match (&self.content, &self.locator) {
            (Content::Stored(object), _) => store.read(object, offset, size, buffer),
            (Content::AtSource { whole, block_hashes }, Locator::File(path)) => {
                block_hashes::read(store, path, (whole, block_hashes.as_ref()), (offset, size), buffer)
            }
            (Content::AtSource { .. }, _) => Err(Error::unstable("its bytes were not kept")),
        };
        read.map_err(|error| self.named_in(error))
    }

    /// The same bytes in pieces, which are not copied if the local store has them.
    pub fn read_pieces(&self, store: &Store, offset: u64, size: usize) -> Result<Vec<SharedBytes>> {
        let mut pieces = Vec::new();
        match &self.content {
            Content::Stored(object) if !store.is_supplied() => store
                .read_in_place(object, offset, size, |piece| pieces.push(piece))
                .map_err(|error| self.named_in(error))?,
            _ => pieces.push(self.read(store, offset, size, &mut Vec::new())?.into()),
        }
        Ok(pieces)
    }

    fn named_in(&self, error: Error) -> Error {
        match &self.locator {
            Locator::File(path) => error.at(show_path(path)),
            Locator::Uri(uri) if !uri.starts_with("data:") => error.at(uri),
            _ => error,
        }
    }

    /// Gives all of its bytes to `consume`, piece by piece.
    pub fn stream(&self, store: &Store, mut consume: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const PIECE: usize = 1 << 20;
        let mut buffer = Vec::new();
        let mut offsets = (0..self.content.len()).step_by(PIECE);
        offsets.try_for_each(|offset| consume(self.read(store, offset, PIECE, &mut buffer)?))
    }
}

/// Reads a document from its start. Its `io::Error`s wrap an [`Error`], which `Error::from` gives back.
pub struct DocumentReader {
    store: Arc<Store>,
    document: Document,
    offset: u64,
    scratch: Vec<u8>,
}

impl DocumentReader {
    pub fn new(store: Arc<Store>, document: Document) -> Self {
        Self { store, document, offset: 0, scratch: Vec::new() }
    }
}

impl io::Read for DocumentReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes =
            self.document.read(&self.store, self.offset, buffer.len(), &mut self.scratch).map_err(io::Error::other)?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }
}
