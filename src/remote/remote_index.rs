//! Which packs of a remote a push may rely on, and what they hold.

use std::collections::{BTreeMap, HashMap, HashSet};

use collectionfs_common::error::Result;
use collectionfs_store::PackName;
use collectionfs_transport::storage::{FileInfo, Freshness};
use rayon::prelude::*;

use super::address::Remote;
use super::format::{
    DOOMED, FramePlace, Location, MAX_FILE_SIZE, PACKS, PackIndex, ShortHash, index_file, pack_file, unseal,
};
use crate::local::in_parallel;

/// How many indexes are requested at once.
const AT_ONCE: usize = 8;

/// Where a remote has each object, as its packs' indexes say.
#[derive(Default)]
pub struct RemoteIndex {
    frames: Vec<FramePlace>,
    /// For each object, the position of its frame in `frames`, and its number in that frame.
    objects: HashMap<ShortHash, (u32, u16)>,
}

impl RemoteIndex {
    /// Records a frame's objects. Of two copies of an object the first stays, so that every push chooses the same.
    pub fn add(&mut self, place: FramePlace, hashes: &[ShortHash]) {
        let frame = self.frames.len() as u32;
        self.frames.push(place);
        hashes
            .iter()
            .zip(0..=u16::MAX)
            .for_each(|(hash, number)| _ = self.objects.entry(*hash).or_insert((frame, number)));
    }

    pub fn location(&self, hash: &ShortHash) -> Option<Location> {
        self.objects.get(hash).map(|&(frame, number)| Location(self.frames[frame as usize], number))
    }
}

impl Remote {
    /// The packs that have an index, are not archived, and that no garbage collection is about to delete, with their
    /// sizes. They stay so while the caller has a lease.
    pub(super) fn usable_packs(&self) -> Result<BTreeMap<PackName, u64>> {
        // The doomed lists are read before the packs are listed, since `gc` deletes a list only after its packs.
        let mut doomed = HashSet::<PackName>::new();
        for list in self.list(DOOMED)? {
            let Some(found) = self.read_current(&list.name)? else { continue };
            doomed.extend(
                unseal::<Vec<PackName>>(&found.bytes)
                    .map_err(|what| self.damaged(format_args!("{}: {what}", list.name)))?,
            );
        }
        let sizes: HashMap<String, u64> =
            self.unarchived(self.list(PACKS)?)?.into_iter().map(|file| (file.name, file.size)).collect();
        let packs = sizes.iter().filter_map(|(name, size)| Some((PackName::parse(name.strip_prefix(PACKS)?)?, *size)));
        Ok(packs.filter(|(pack, _)| !doomed.contains(pack) && sizes.contains_key(&index_file(*pack))).collect())
    }

    /// Leaves out the archived files, even those that are restored for now, since a restored copy expires.
    fn unarchived(&self, files: Vec<FileInfo>) -> Result<Vec<FileInfo>> {
        let (unknown, mut known): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| file.is_archived.is_none());
        if !unknown.is_empty() {
            let ask =
                |file: FileInfo| Ok(FileInfo { is_archived: Some(self.storage.is_archived(&file.name)?), ..file });
            known.extend(in_parallel(AT_ONCE, true, || unknown.into_par_iter().map(ask).collect::<Result<Vec<_>>>())?);
        }
        known.retain(|file| file.is_archived == Some(false));
        Ok(known)
    }

    /// Reads the indexes of `packs`. A pack that is cut short, or whose index is damaged, is removed from `packs`.
    pub(super) fn remote_index(&self, packs: &mut BTreeMap<PackName, u64>) -> Result<RemoteIndex> {
        let (all, mut remote_index) = (packs.keys().copied().collect::<Vec<_>>(), RemoteIndex::default());
        for some in all.chunks(4 * AT_ONCE) {
            let get = |pack: &PackName| self.storage.get(&index_file(*pack), MAX_FILE_SIZE, Freshness::Cached);
            let files: Vec<_> = in_parallel(AT_ONCE, true, || some.par_iter().map(get).collect::<Result<_>>())?;
            for (&pack, file) in some.iter().zip(files) {
                let index = file.and_then(|file| unseal::<PackIndex>(&file.bytes).ok());
                let Some(index) = index.filter(|index| Some(&index.size) == packs.get(&pack)) else {
                    log::warn!("{}: {} is damaged, so what it held is sent again", self.shown(), pack_file(pack));
                    packs.remove(&pack);
                    continue;
                };
                for (offset, payload_len, hashes) in index.frames {
                    remote_index.add(FramePlace { pack, offset, payload_len, objects: hashes.len() as u16 }, &hashes);
                }
            }
        }
        Ok(remote_index)
    }
}
