//! Taking packs from another store, as hard links or else as copies.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use collectionfs_common::error::{IoContext, Result};

use super::folder::PACKS;
use super::open::Store;
use super::pack_name::PackName;
use super::root::Root;
use super::session::PackGuard;

/// Keeps imported packs until it is dropped. Write a root or take guards before that.
pub struct Imported {
    _guards: Vec<PackGuard>,
}

impl Store {
    /// Takes the packs that a root of another store needs. If that store's packs are compacted meanwhile, this fails
    /// with `ENOENT`, and can be tried again.
    pub fn import_root(&self, other: &Self, root: &Root, min_free: u64) -> Result<Imported> {
        let usages = other.pack_usage(&other.mark_tables(&root.tables)?);
        let needed = usages.iter().filter(|usage| !usage.frames.is_empty());
        let imported = self.import(&other.anchor().join(PACKS), needed.map(|usage| usage.pack.name), min_free)?;
        self.mark_tables(&root.tables).map(|_| imported)
    }

    /// Takes every pack of the store at `directory`.
    pub fn import_all(&self, directory: &Path) -> Result<Imported> {
        let packs = directory.join(PACKS);
        let entries = fs::read_dir(&packs).and_then(Iterator::collect::<io::Result<Vec<_>>>).cannot("read", &packs)?;
        self.import(&packs, entries.iter().filter_map(|entry| PackName::parse(entry.file_name().to_str()?)), 0)
    }

    fn import(&self, from: &Path, names: impl Iterator<Item = PackName>, min_free: u64) -> Result<Imported> {
        let mut guards = Vec::new();
        for theirs in names {
            let (mut name, source) = (theirs, from.join(theirs.file_name()));
            // If this store has the pack already and is removing it, the pack is imported under a new name.
            while let Some(session) = &self.session {
                match session.guard_pack(name, || true)? {
                    Some(guard) => {
                        guards.push(guard);
                        break;
                    }
                    None => name = theirs.with_same_mark().cannot("name a pack of", self.directory())?,
                }
            }
            match fs::hard_link(&source, self.folder.file(PACKS, &name.file_name())) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => self.copy_pack(&source, name, min_free)?,
                _ => {}
            }
        }
        self.folder.sync(PACKS)?;
        self.find_packs().map(|()| Imported { _guards: guards })
    }

    fn copy_pack(&self, source: &Path, name: PackName, min_free: u64) -> Result<()> {
        let target = self.folder.file(PACKS, &name.file_name());
        if target.exists() {
            return Ok(());
        }
        let mut file = File::open(source).cannot("copy", source)?;
        self.folder.check_space(file.metadata().cannot("copy", source)?.len(), min_free)?;
        let (mut copy, path) = self.folder.temporary_file(&[])?;
        io::copy(&mut file, &mut copy).and_then(|_| copy.sync_all()).cannot("copy", source)?;
        path.persist(target).cannot("copy", source)
    }
}
