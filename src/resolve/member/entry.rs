//! References to members, and how their bytes are fetched.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::files::{FileDependency, Timestamp};
use collectionfs_common::text::{one_line, show, show_path};
use collectionfs_common::uri::file_uri;

use super::path::{Name, decompressed_name};

/// One member of a listing.
#[derive(Clone)]
pub struct Entry {
    /// The member's path under `layout=tree`, before clashes are settled.
    pub name: Name,
    pub origin: Origin,
    /// The member's bytes are to be decompressed, and a suffix such as `.gz` has been taken off its name.
    pub is_compressed: bool,
}

impl Entry {
    /// The same member under `decompress=yes`.
    pub fn decompressed(self) -> Self {
        match decompressed_name(&self.name) {
            Some(stem) => Self { name: stem.into(), is_compressed: true, ..self },
            None => self,
        }
    }

    /// How messages name the member.
    pub fn place(&self) -> String {
        match &self.origin {
            Origin::File(file) => show_path(&file.path()),
            Origin::Other(source) => match source.uri() {
                Some(uri) if !uri.starts_with("data:") => one_line(uri),
                _ => show(&self.name),
            },
        }
    }
}

/// Where a member's bytes come from.
#[derive(Clone)]
pub enum Origin {
    File(LocalFile),
    Other(Arc<dyn Source>),
}

impl Origin {
    /// The origin of a member that is listed but cannot be read. Opening it fails, so `on-error` decides what follows.
    pub fn failed(uri: Option<String>, error: Error) -> Self {
        Self::Other(Arc::new(FailedSource { uri, error }))
    }

    pub fn uri(&self) -> Option<String> {
        match self {
            Self::File(file) => Some(file_uri(&file.path())),
            Self::Other(source) => source.uri().map(str::to_owned),
        }
    }
}

/// An absolute path in two parts, so that a million members can share the first.
#[derive(Clone, Debug)]
pub struct LocalFile {
    pub directory: Arc<PathBuf>,
    pub relative: Name,
}

impl LocalFile {
    pub fn path(&self) -> PathBuf {
        let mut path = PathBuf::with_capacity(self.directory.as_os_str().len() + 1 + self.relative.len());
        path.push(&*self.directory);
        path.push(Path::new(OsStr::from_bytes(&self.relative)));
        path
    }
}

/// A member that is not a plain local file.
pub trait Source: Send + Sync {
    /// The member's absolute URI, without credentials. One URI must mean one sequence of bytes at a time.
    fn uri(&self) -> Option<&str>;

    /// Starts to read the member. `has` is the [`Body::version`] of the caller's copy, and the result is `None` if that
    /// is still current. Errors do not name the member, so the caller must.
    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>>;

    /// The member's modification time, if that can change while its version stays the same.
    fn modified(&self) -> Option<Timestamp> {
        None
    }

    /// A warning about the bytes that [`Source::open`] gave, such as that the archive also has a newer copy.
    fn warning(&self) -> Result<Option<Diagnostic>> {
        Ok(None)
    }

    /// The files that the member's relative references can lead to, and its own path among them.
    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(None)
    }
}

/// All the files of an archive, a git revision or an S3 prefix, whether they are members or not.
pub trait FileTree: Send + Sync {
    /// The URI of the file at `path`, which need not exist.
    fn uri_of(&self, path: &[u8]) -> String;

    /// The file at a relative path, with links followed.
    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>>;
}

/// A member's bytes and what its source says of them.
pub struct Body<'a> {
    /// The bytes. The reader must fail rather than end early.
    pub reader: Box<dyn Read + 'a>,
    /// Any text that lets [`Source::open`] tell later that nothing changed. It is stored with the row.
    pub version: Option<String>,
    /// The declared type and charset, if they say more than the name and the bytes would.
    pub media_type: Option<String>,
    pub modified: Option<Timestamp>,
    /// Whoever may read the member may run it too.
    pub executable: bool,
    /// The local file that holds the bytes. The member gets its owner and mode, and is fetched
    /// again when it changes.
    pub container: Option<FileDependency>,
    /// For a member with no container: whether other users could have fetched it themselves.
    pub public: bool,
}

impl<'a> Body<'a> {
    /// Bytes of which the source knows nothing but a version.
    pub fn of_bytes(reader: Box<dyn Read + 'a>, version: String, public: bool) -> Self {
        let version = Some(version);
        Self { reader, version, media_type: None, modified: None, executable: false, container: None, public }
    }
}

/// A type and a charset that a source gives, as [`Body::media_type`].
pub fn declared_type(media_type: Option<&str>, charset: Option<&str>) -> Option<String> {
    match charset {
        // This type says nothing, and leaves the kind to the name and the bytes.
        Some(charset) => Some(format!("{}; charset={charset}", media_type.unwrap_or("application/octet-stream"))),
        None => media_type.map(str::to_owned),
    }
}

/// See [`Origin::failed`].
struct FailedSource {
    uri: Option<String>,
    error: Error,
}

impl Source for FailedSource {
    fn uri(&self) -> Option<&str> {
        self.uri.as_deref()
    }

    fn open(&self, _has: Option<&str>) -> Result<Option<Body<'_>>> {
        Err(self.error.clone())
    }
}
