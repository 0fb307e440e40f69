//! The roots under ids. An id keeps the root of its first push, since a later one may have other times or execute bits.

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_transport::storage::PutIf;

use super::address::Remote;
use super::files::for_each;
use super::format::{IDS, PushedRoot};

/// What is under an id.
pub enum IdFile {
    Missing,
    Damaged,
    Sound(Box<PushedRoot>),
}

impl Remote {
    pub(super) fn id_file(&self, id: Hash) -> Result<IdFile> {
        let Some(found) = self.read_current(&format!("{IDS}{id}"))? else { return Ok(IdFile::Missing) };
        let root = PushedRoot::unseal(&found.bytes).ok().filter(|root| root.outline.id == id);
        Ok(root.map_or(IdFile::Damaged, |root| IdFile::Sound(root.into())))
    }

    pub(super) fn write_id(&self, root: &PushedRoot) -> Result<()> {
        self.write(&format!("{IDS}{}", root.outline.id), &root.seal())
    }

    /// Files `root` under its id, unless the id has a root already. Returns the one that the id has.
    pub(super) fn publish_id(&self, root: &PushedRoot) -> Result<PushedRoot> {
        let id = root.outline.id;
        loop {
            match self.id_file(id)? {
                IdFile::Sound(first) => return Ok(*first),
                IdFile::Missing if self.storage.honours(PutIf::Absent)? => {
                    if self.storage.put(&format!("{IDS}{id}"), &root.seal(), PutIf::Absent)? {
                        return Ok(root.clone());
                    }
                }
                IdFile::Missing => return self.write_id(root).map(|()| root.clone()),
                IdFile::Damaged => {
                    let first = self.name_like_id(id)?.unwrap_or_else(|| root.clone());
                    return self.write_id(&first).map(|()| first);
                }
            }
        }
    }

    /// The root of a name that serves just what the id did.
    fn name_like_id(&self, id: Hash) -> Result<Option<PushedRoot>> {
        let roots = for_each(&self.name_files()?, |file| {
            let root = self.read_current(&file.name)?.and_then(|found| PushedRoot::unseal(&found.bytes).ok());
            Ok(root.filter(|root| root.outline.id == id && root.is_like_id()))
        })?;
        Ok(roots.into_iter().flatten().next())
    }
}
