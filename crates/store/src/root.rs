//! Roots: small named files that keep tables in the store across restarts.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::time::SystemTime;

use collectionfs_common::error::{Error, IoContext, Result, cause, may_pass};
use collectionfs_common::text::show_path;

use super::failpoint;
use super::folder::ROOTS;
use super::hold::{Hold, Need};
use super::object::Object;
use super::open::Store;

/// Roots whose names start with this are the user's data. Any other is a cache.
pub const PIN: &str = "pin.";
const MAGIC: &[u8] = b"collectionfs root 2\n";
const MAX_ROOT_SIZE: u64 = 16 << 20;

/// A root as it was read.
pub struct Root {
    /// The top pages of the tables that it keeps.
    pub(super) tables: Vec<Object>,
    pub payload: Vec<u8>,
    /// These keep the tables even if the root's file is removed.
    _holds: Vec<Hold>,
}

impl Store {
    pub fn root_names(&self) -> Result<Vec<String>> {
        self.folder.names(ROOTS)
    }

    /// When a root's file was last written. `None` if that cannot be found out.
    pub fn root_written(&self, name: &str) -> Option<SystemTime> {
        self.folder.file(ROOTS, name).metadata().and_then(|found| found.modified()).ok()
    }

    /// The roots that do not start as those of this format do, even allowing for a few damaged bytes.
    pub fn foreign_roots(&self) -> Result<Vec<String>> {
        let is_foreign = |name: &String| {
            let mut start = [0; MAGIC.len()];
            File::open(self.folder.file(ROOTS, name)).and_then(|mut file| file.read_exact(&mut start)).is_ok()
                && start.iter().zip(MAGIC).filter(|(found, own)| found != own).count() > MAGIC.len() / 2
        };
        Ok(self.root_names()?.into_iter().filter(is_foreign).collect())
    }

    /// `None` if there is no such root.
    pub fn read_root(&self, name: &str) -> Result<Option<Root>> {
        let _not_while_marking = self.roots.lock();
        self.read_root_unlocked(name)
    }

    pub(super) fn read_root_unlocked(&self, name: &str) -> Result<Option<Root>> {
        let (shown, mut bytes) = (self.folder.shown(ROOTS, name), Vec::new());
        match File::open(self.folder.file(ROOTS, name))
            .and_then(|file| file.take(MAX_ROOT_SIZE).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if !may_pass(&error) => {
                return Err(self.damaged_root(name, &cause(&error)).caused_by(error));
            }
            read => read.cannot("read", &shown)?,
        };
        let decode = || {
            let (checked, _) = bytes.split_last_chunk().filter(|(checked, sum)| blake3::hash(checked) == **sum)?;
            let (tables, payload) = postcard::take_from_bytes::<Vec<Object>>(checked.strip_prefix(MAGIC)?).ok()?;
            let holds = tables.iter().map(|top| self.holders.hold(Need::Table(*top))).collect();
            Some(Root { tables, payload: payload.into(), _holds: holds })
        };
        decode().map(Some).ok_or_else(|| self.damaged_root(name, "its checksum is wrong"))
    }

    pub fn damaged_root(&self, name: &str, cause: &str) -> Error {
        Error::damage(format!("{} is damaged: {cause}", show_path(&self.folder.shown(ROOTS, name))))
    }

    /// Puts a root in place, durably, replacing any of that name. The caller holds the `tables`,
    /// and their batch has committed.
    pub fn write_root(&self, name: &str, tables: &[Object], payload: &[u8], min_free: u64) -> Result<()> {
        let mut bytes = postcard::to_extend(tables, MAGIC.to_vec()).map_err(Error::other)?;
        bytes.extend(payload);
        bytes.extend(blake3::hash(&bytes).as_bytes());
        self.folder.check_space(bytes.len() as u64, min_free)?;
        self.sync()?;

        let ((file, path), shown) = (self.folder.temporary_file(&bytes)?, self.folder.shown(ROOTS, name));
        failpoint::reached("root-written");
        file.sync_all().cannot("write", &shown)?;
        failpoint::reached("root-synced");
        let _not_while_marking = self.roots.lock();
        path.persist(self.folder.file(ROOTS, name)).cannot("write", &shown)?;
        failpoint::reached("root-named");
        self.folder.sync(ROOTS)
    }

    /// False if there was no such root.
    pub fn remove_root(&self, name: &str) -> Result<bool> {
        let _not_while_marking = self.roots.lock();
        if !self.folder.remove(ROOTS, name)? {
            return Ok(false);
        }
        failpoint::reached("root-removed");
        // Were the removal lost in a crash, the root would come back without its objects.
        self.folder.sync(ROOTS).map(|()| true)
    }
}
