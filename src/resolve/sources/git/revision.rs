//! The files of a git revision, as members and as the targets of each other's references.

use std::io::{Cursor, Read};
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::uri::encode_path;

use super::blobs::{BlobId, Blobs};
use super::commit::{GitFile, MAX_POINTER_SIZE, is_pointer};
use super::lfs::Lfs;
use crate::resolve::member::entry::{Body, FileTree, Source};
use crate::resolve::member::linked::LinkedFiles;
use crate::resolve::member::path::Name;

/// Why a Git LFS pointer is not served.
pub const POINTER: &str = "it is a Git LFS pointer, and not the file itself; `lfs=yes` serves that";
/// Why a submodule is not served.
pub const SUBMODULE: &str = "it is a submodule; to serve its files, mount its own repository";

/// Makes URIs such as `git+file:///srv/repo!/plays/a.xml?rev=v1`. They hold the revision as it was
/// written, so that a file keeps its URI while a branch moves.
pub struct GitUris {
    pub repository: String,
    pub rev: String,
}

impl GitUris {
    pub fn of(&self, path: &[u8]) -> String {
        format!("{}!/{}?rev={}", self.repository, encode_path(path), encode_path(self.rev.as_bytes()))
    }
}

/// All the files of one commit, and the means to read them.
pub struct GitRevision {
    pub uris: GitUris,
    pub files: LinkedFiles<GitFile>,
    pub blobs: Blobs,
    /// Present with `lfs=yes`.
    pub lfs: Option<Lfs>,
    pub time: Timestamp,
    pub public: bool,
}

impl GitRevision {
    /// The file at `path`. `member` is its position in the listing, or `None` if only a reference leads to it.
    pub fn file(self: &Arc<Self>, path: Name, file: &GitFile, member: Option<usize>) -> Result<Arc<dyn Source>> {
        let GitFile::Blob { id, executable } = file.clone() else { return Err(Error::unavailable(SUBMODULE)) };
        Ok(Arc::new(GitBlob { revision: self.clone(), uri: self.uris.of(&path), path, id, executable, member }))
    }
}

impl FileTree for GitRevision {
    fn uri_of(&self, path: &[u8]) -> String {
        self.uris.of(path)
    }

    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>> {
        self.files.file(path)?.map(|file| self.file(path.clone(), file, None)).transpose()
    }
}

struct GitBlob {
    revision: Arc<GitRevision>,
    /// The path from the top of the repository.
    path: Name,
    id: BlobId,
    executable: bool,
    member: Option<usize>,
    uri: String,
}

impl Source for GitBlob {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let (executable, public, lfs) = (self.executable, self.revision.public, self.revision.lfs.as_ref());
        let version = format!("{} {}{}{}", self.id, u8::from(executable), u8::from(public), lfs.map_or("", |_| " lfs"));
        if has == Some(&version) {
            return Ok(None);
        }
        let (mut reader, mut head) =
            (self.revision.blobs.open(&self.id, self.member)?, Vec::with_capacity(MAX_POINTER_SIZE as usize));
        let length = reader.by_ref().take(MAX_POINTER_SIZE).read_to_end(&mut head).map_err(Error::unreadable)?;
        let (reader, public): (Box<dyn Read>, _) = match (length as u64) < MAX_POINTER_SIZE && is_pointer(&head) {
            // The content may have been fetched with the user's credentials.
            true => (Box::new(lfs.ok_or_else(|| Error::unavailable(POINTER))?.content(&head)?), false),
            false => (Box::new(Cursor::new(head).chain(reader)), public),
        };
        Ok(Some(Body {
            reader,
            version: Some(version),
            media_type: None,
            modified: self.modified(),
            executable,
            container: None,
            public,
        }))
    }

    fn modified(&self) -> Option<Timestamp> {
        Some(self.revision.time)
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(Some((self.revision.clone(), self.path.clone())))
    }
}
