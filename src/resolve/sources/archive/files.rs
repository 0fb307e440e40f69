//! The files of an open archive, as members and as the targets of each other's references.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};

use super::unzip;
use crate::resolve::fetch::archive::ArchiveIndex;
use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::tar::header::TarContent;
use crate::resolve::fetch::zip::index::ZipIndex;
use crate::resolve::member::entry::{Body, FileTree, Source};
use crate::resolve::member::href::jar_uri;
use crate::resolve::member::linked::{LinkedFiles, MAX_LINK_LEN, PathNode};
use crate::resolve::member::path::Name;

/// An open archive with its table of contents.
pub struct Archive {
    pub container: Container,
    pub index: Arc<ArchiveIndex>,
    pub uri: String,
}

/// The [`Body::version`] of the entry at `uri`.
pub fn version(archive: &Container, uri: &str) -> String {
    blake3::keyed_hash(archive.version.as_bytes(), uri.as_bytes()).to_hex()[..32].to_owned()
}

impl Archive {
    /// The file called `name`, whose bytes are those of the item at `position`.
    pub fn file(self: &Arc<Self>, name: &Name, occurrence: usize, position: usize) -> Arc<dyn Source> {
        let uri = jar_uri(&self.uri, name, occurrence);
        Arc::new(ArchiveFile { archive: self.clone(), name: name.clone(), position, uri })
    }

    /// Starts to read the item at `position`.
    pub fn open(&self, position: usize, version: String) -> Result<Body<'static>> {
        let (content, bytes) = match &*self.index {
            ArchiveIndex::Zip(index, _) => return unzip::open(&self.container, &index.items[position], version),
            ArchiveIndex::Tar(index, bytes) => (&index.items[position].content, bytes),
        };
        match content {
            TarContent::File(file) => Ok(Body {
                reader: Box::new(file.reader(bytes.of(&self.container)?).map_err(Error::unreadable)?),
                version: Some(version),
                media_type: None,
                modified: Some(file.modified),
                executable: file.executable,
                container: self.container.dependency.clone(),
                public: self.container.is_public(),
            }),
            TarContent::Unreadable(why) => Err(Error::unavailable(why)),
            TarContent::Link(_) | TarContent::Special => Err(Error::unavailable("it is not a regular file")),
        }
    }

    /// A ZIP archive's files by path, for following a member's references. As a member, a link holds its own text, but
    /// a reference follows it, so the links' targets are read here.
    fn zip_paths(&self, index: &ZipIndex) -> Result<LinkedFiles<usize>> {
        let mut files = BTreeMap::new();
        for (position, item) in index.items.iter().enumerate().filter(|(_, item)| item.occurrence == 1) {
            let mut node = PathNode::File(position);
            if item.entry.is_symlink() && item.entry.size() <= MAX_LINK_LEN {
                let mut target = Vec::new();
                let mut read = |mut body: Body<'_>| body.reader.read_to_end(&mut target).map_err(Error::unreadable);
                match self.open(position, String::new()).and_then(&mut read) {
                    Ok(_) => node = PathNode::Link(target.into()),
                    Err(error) if error.may_pass() => return Err(error),
                    // The link stays a file, so a reference to it meets the same error.
                    Err(_) => {}
                }
            }
            files.insert(item.path.name.clone(), node);
        }
        Ok(LinkedFiles(files))
    }
}

impl FileTree for Archive {
    fn uri_of(&self, path: &[u8]) -> String {
        jar_uri(&self.uri, path, 1)
    }

    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>> {
        let files = match &*self.index {
            ArchiveIndex::Zip(index, files) => {
                files.get_or_init(|| self.zip_paths(index)).as_ref().map_err(Clone::clone)?
            }
            ArchiveIndex::Tar(index, _) => &index.files,
        };
        Ok(files.file(path)?.map(|&position| self.file(path, 1, position)))
    }
}

/// One file of an open archive.
struct ArchiveFile {
    archive: Arc<Archive>,
    name: Name,
    position: usize,
    uri: String,
}

impl Source for ArchiveFile {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let version = version(&self.archive.container, &self.uri);
        (has != Some(&version)).then(|| self.archive.open(self.position, version)).transpose()
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(Some((self.archive.clone(), self.name.clone())))
    }
}
