//! Reading the indexes of a remote's packs, in few requests however many pushes there have been.
//!
//! A merged index is only a copy of several packs' own indexes. Any process may write or delete one at any time.

use std::collections::BTreeMap;

use collectionfs_common::error::Result;
use collectionfs_store::PackName;
use collectionfs_transport::storage::Freshness;
use serde::de::DeserializeOwned;

use super::address::Remote;
use super::files::for_each;
use super::format::{MAX_FILE_SIZE, MERGED_INDEXES, PackIndex, Version, index_file, pack_file, seal, unseal};
use super::packs::Packs;

/// Indexes are merged once more than this many small ones had to be fetched singly.
const MAX_UNMERGED: usize = 12;
/// A larger index is worth a request of its own.
const MAX_SMALL_INDEX: u64 = 256 << 10;
const MAX_MERGED_SIZE: u64 = 8 << 20;

pub type Indexes = BTreeMap<PackName, PackIndex>;

impl Remote {
    /// The indexes of the usable packs. A pack that is cut short, or whose index is damaged, is marked as damaged, and
    /// is no longer usable in `packs`.
    pub(super) fn indexes(&self, packs: &mut Packs) -> Result<Indexes> {
        let (files, mut indexes, mut merged) = (self.list(MERGED_INDEXES)?, Indexes::new(), Vec::new());
        for (file, found) in files.iter().zip(for_each(&files, |file| self.read_sealed::<Indexes>(&file.name))?) {
            let mut found = found.flatten().unwrap_or_default();
            found.retain(|pack, _| packs.is_usable(*pack) && !indexes.contains_key(pack));
            merged.push((file.name.clone(), Vec::from_iter(found.keys().copied())));
            indexes.append(&mut found);
        }
        let mut unmerged = Vec::from_iter(packs.0.keys().copied());
        unmerged.retain(|pack| packs.is_usable(*pack) && !indexes.contains_key(pack));
        let mut damaged = Vec::new();
        for (&pack, found) in unmerged.iter().zip(for_each(&unmerged, |pack| self.read_sealed(&index_file(*pack)))?) {
            match found {
                Some(Some(index)) => _ = indexes.insert(pack, index),
                Some(None) => damaged.push(pack),
                // A `gc` has just deleted the index, and means to delete the pack.
                None => packs.0.entry(pack).or_default().index = None,
            }
        }
        let size_of = |pack: &PackName| Some(packs.0.get(pack)?.pack.as_ref()?.size);
        damaged.extend(indexes.iter().filter(|(pack, index)| size_of(pack) != Some(index.size)).map(|(pack, _)| *pack));
        for pack in damaged {
            log::warn!("{}: {} is damaged, so nothing new will rely on it", self.shown(), pack_file(pack));
            self.mark_damaged(pack)?;
            packs.0.entry(pack).or_default().is_rejected = true;
            indexes.remove(&pack);
        }
        // A failure to merge costs only requests.
        let _ = self.merge(packs, &indexes, unmerged, merged).inspect_err(|error| log::debug!("{}", error.message()));
        Ok(indexes)
    }

    /// `None` if the file is missing, and `Some(None)` if it is damaged.
    fn read_sealed<T: DeserializeOwned>(&self, file: &str) -> Result<Option<Option<T>>> {
        Ok(self.storage.get(file, MAX_FILE_SIZE, Freshness::Cached)?.map(|found| unseal(&found.bytes).ok()))
    }

    /// Writes the small unmerged indexes as one file, if there are many. It takes in each merged file that is not much
    /// larger, so the files' sizes grow geometrically, and there are few of them.
    fn merge(
        &self,
        packs: &Packs,
        indexes: &Indexes,
        mut chosen: Vec<PackName>,
        mut merged: Vec<(String, Vec<PackName>)>,
    ) -> Result<()> {
        let size_of = |pack: &PackName| packs.0.get(pack).and_then(|it| it.index.as_ref()).map_or(0, |file| file.size);
        let size_of_all = |some: &[PackName]| some.iter().map(size_of).sum::<u64>();
        chosen.retain(|pack| size_of(pack) <= MAX_SMALL_INDEX);
        if chosen.len() <= MAX_UNMERGED {
            return Ok(());
        }
        let mut size = 0;
        chosen.retain(|pack| {
            size += size_of(pack);
            size <= MAX_MERGED_SIZE
        });
        merged.sort_by_cached_key(|(_, own)| size_of_all(own));
        let mut replaced = Vec::new();
        for (file, own) in merged {
            if size_of_all(&own) > 2 * size || size + size_of_all(&own) > MAX_MERGED_SIZE {
                break;
            }
            size += size_of_all(&own);
            chosen.extend(own);
            replaced.push(file);
        }
        let new: BTreeMap<_, _> = chosen.iter().filter_map(|pack| indexes.get_key_value(pack)).collect();
        self.write(&self.unique_file(MERGED_INDEXES)?, &seal(Version::Two, &new))?;
        replaced.iter().try_for_each(|file| self.storage.delete(file))
    }
}
