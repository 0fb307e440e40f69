//! Which packs a remote has, and in what state.

use std::collections::BTreeMap;

use collectionfs_common::error::Result;
use collectionfs_store::PackName;
use collectionfs_transport::storage::FileInfo;

use super::address::Remote;
use super::files::for_each;
use super::format::{DOOMED, PACKS, Placement, damage_file, index_file, pack_file, unseal};

/// Up to this many packs are asked about one by one, which moves fewer bytes than the listing of an old remote.
const MAX_LISTED_SINGLY: usize = 128;

/// The files that belong to one pack.
#[derive(Default)]
pub struct PackFiles {
    pub pack: Option<FileInfo>,
    pub index: Option<FileInfo>,
    pub damage_mark: Option<FileInfo>,
    /// The pack is on a list in [`DOOMED`], or has been found damaged since the listing.
    pub is_rejected: bool,
}

impl PackFiles {
    pub fn all(&self) -> impl Iterator<Item = &FileInfo> {
        [&self.index, &self.pack, &self.damage_mark].into_iter().flatten()
    }

    /// Whether the pack is there, is not known to be damaged, and is not about to be deleted by a `gc`.
    pub fn is_sound(&self) -> bool {
        self.pack.is_some() && self.index.is_some() && self.damage_mark.is_none() && !self.is_rejected
    }

    /// An archived file counts even while it is restored, since a restored copy expires.
    pub fn is_archived(&self) -> bool {
        self.all().any(|file| file.is_archived != Some(false))
    }

    pub fn is_usable(&self) -> bool {
        self.is_sound() && !self.is_archived()
    }
}

/// A listing of packs.
#[derive(Default)]
pub struct Packs(pub BTreeMap<PackName, PackFiles>);

impl Packs {
    /// Whether a new root may refer to the pack. That stays so while the caller has a lease.
    pub fn is_usable(&self, pack: PackName) -> bool {
        self.0.get(&pack).is_some_and(PackFiles::is_usable)
    }

    /// Whether every pack of a placement passes a test.
    pub fn all_of(&self, placement: &Placement, test: impl Fn(&PackFiles) -> bool) -> bool {
        placement.packs.iter().all(|pack| self.0.get(pack).is_some_and(&test))
    }

    /// Whether a snapshot may be waiting to be mended. An index with no pack may also be an upload that has not ended.
    pub fn shows_damage(&self) -> bool {
        self.0.values().any(|files| files.damage_mark.is_some() || files.pack.is_none() || files.is_rejected)
    }

    /// Whether every pack of a placement is there, in whatever state.
    pub fn has(&self, placement: &Placement) -> bool {
        self.all_of(placement, |files| files.pack.is_some())
    }
}

impl Remote {
    pub(super) fn packs(&self) -> Result<Packs> {
        self.packs_among(|| self.list(PACKS))
    }

    /// A listing that has at least the packs of this placement.
    pub(super) fn packs_of(&self, placement: &Placement) -> Result<Packs> {
        if placement.packs.len() > MAX_LISTED_SINGLY {
            return self.packs();
        }
        self.packs_among(|| {
            Ok(for_each(&placement.packs, |pack| self.list(&pack_file(*pack)))?.into_iter().flatten().collect())
        })
    }

    fn packs_among(&self, list: impl FnOnce() -> Result<Vec<FileInfo>>) -> Result<Packs> {
        let mut packs = Packs::default();
        // The doomed lists are read before the packs are listed, since a list is deleted only after its packs.
        let mut doomed = Vec::new();
        for list in self.list(DOOMED)? {
            let Some(found) = self.read_current(&list.name)? else { continue };
            let listed = unseal::<Vec<PackName>>(&found.bytes);
            doomed.extend(listed.map_err(|what| self.damaged(format_args!("{}: {what}", list.name)))?);
        }
        let (unknown, mut files): (Vec<_>, Vec<_>) = list()?.into_iter().partition(|file| file.is_archived.is_none());
        let answers = for_each(&unknown, |file| self.storage.is_archived(&file.name))?;
        files.extend(unknown.into_iter().zip(answers).map(|(file, it)| FileInfo { is_archived: Some(it), ..file }));

        for file in files {
            let name = file.name.trim_start_matches(PACKS).trim_end_matches(".index").trim_end_matches(".damaged");
            let Some(pack) = PackName::parse(name) else { continue };
            let own = packs.0.entry(pack).or_default();
            if file.name == pack_file(pack) {
                own.pack = Some(file);
            } else if file.name == index_file(pack) {
                own.index = Some(file);
            } else if file.name == damage_file(pack) {
                own.damage_mark = Some(file);
            }
        }
        doomed.iter().for_each(|pack| _ = packs.0.get_mut(pack).map(|files| files.is_rejected = true));
        Ok(packs)
    }

    /// Keeps pushes from relying on a pack, and makes the next one look for snapshots to mend.
    pub(super) fn mark_damaged(&self, pack: PackName) -> Result<()> {
        let index = self.read_current(&index_file(pack))?;
        if index.is_some() || self.read_current(&damage_file(pack))?.is_none() {
            self.write(&damage_file(pack), &index.map(|index| index.bytes).unwrap_or_default())?;
        }
        // The mark is enough for keys that may not delete.
        let _ = self.storage.delete(&index_file(pack)).inspect_err(|error| log::debug!("{}", error.message()));
        Ok(())
    }
}
