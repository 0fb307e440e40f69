//! Where a remote has each object, and which copies a new snapshot should use.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use blake3::Hash;
use collectionfs_common::error::{Error, Result};

use super::format::{FramePlace, Location, ShortHash, short};
use super::indexes::Indexes;

/// A snapshot that would read less than this from a pack makes poor use of the requests for it.
const SMALL_SHARE: u64 = 1 << 20;
const MAX_SMALL_SHARES: usize = 6;
/// The most that one push sends again of its members, and of its pages.
const MAX_RESENT: u64 = 2 << 20;

/// The position of a frame in [`RemoteIndex::frames`], and an object's number in that frame.
type Entry = (u32, u16);

pub struct RemoteIndex {
    /// Each pack's frames, by their positions in `frames`, with the hashes of their objects.
    packs: Vec<Vec<(u32, Vec<ShortHash>)>>,
    frames: Vec<FramePlace>,
    objects: HashMap<ShortHash, Entry>,
}

impl RemoteIndex {
    pub fn new(indexes: Indexes) -> Self {
        let mut new = Self { packs: Vec::new(), frames: Vec::new(), objects: HashMap::new() };
        let mut indexes = Vec::from_iter(indexes);
        indexes.sort_by_key(|(_, index)| Reverse(index.size));
        for (pack, index) in indexes {
            let frames = Vec::from_iter(index.places(pack).map(|(place, hashes)| new.add(place, hashes)));
            new.packs.push(frames.into_iter().zip(index.frames.into_iter().map(|(.., hashes)| hashes)).collect());
        }
        new
    }

    /// Records a frame's objects, and returns its position. Of two copies of an object the first stays, so that every
    /// push chooses the same.
    pub fn add(&mut self, place: FramePlace, hashes: &[ShortHash]) -> u32 {
        let frame = self.frames.len() as u32;
        self.frames.push(place);
        for (hash, number) in hashes.iter().zip(0..=u16::MAX) {
            self.objects.entry(*hash).or_insert((frame, number));
        }
        frame
    }

    pub fn location(&self, hash: &ShortHash) -> Option<Location> {
        self.objects.get(hash).map(|&(frame, number)| Location(self.frames[frame as usize], number))
    }

    /// The location of an object that the remote had, or that has been packed since.
    pub fn packed(&self, hash: &Hash) -> Result<Location> {
        self.location(&short(hash)).ok_or_else(|| Error::other(format!("{hash} was not packed")))
    }

    /// Chooses copies of the `wanted` objects that lie in few packs.
    ///
    /// After many small pushes a snapshot would be scattered over as many packs, and its reader would need a request
    /// for each. So the objects in the packs that it uses least are forgotten here, and the push sends them again.
    pub fn gather(&mut self, wanted: impl FnOnce(&Self) -> Result<HashSet<ShortHash>>) -> Result<()> {
        if self.packs.len() <= MAX_SMALL_SHARES {
            return Ok(());
        }
        let mut wanted = wanted(self)?;
        let count = |frames: &Vec<(u32, Vec<ShortHash>)>| {
            frames.iter().flat_map(|(_, hashes)| hashes).filter(|hash| wanted.contains(*hash)).count()
        };
        let mut packs = Vec::from_iter(&self.packs);
        packs.sort_by_cached_key(|frames| Reverse(count(frames)));

        let mut small_shares = Vec::new();
        for frames in packs {
            let (mut bytes, mut share) = (0, Vec::new());
            for (frame, hashes) in frames {
                let before = share.len();
                for (hash, number) in hashes.iter().zip(0..=u16::MAX).filter(|(hash, _)| wanted.remove(*hash)) {
                    self.objects.insert(*hash, (*frame, number));
                    share.push(*hash);
                }
                let size = self.frames[*frame as usize].range().map_or(0, |range| range.end - range.start);
                bytes += size * (share.len() - before) as u64 / hashes.len().max(1) as u64;
            }
            if !share.is_empty() && bytes < SMALL_SHARE {
                small_shares.push((bytes, share));
            }
        }
        small_shares.sort_by_key(|(bytes, _)| *bytes);
        let resent = shares_to_resend(&Vec::from_iter(small_shares.iter().map(|(bytes, _)| *bytes)));
        small_shares[..resent].iter().flat_map(|(_, share)| share).for_each(|hash| _ = self.objects.remove(hash));
        Ok(())
    }
}

/// How many of these shares, the smallest first, to send again as one. As in git's geometric repacking, a share is
/// taken in only once the smaller ones add up to its size, so that each byte is sent again only a few times.
fn shares_to_resend(sizes: &[u64]) -> usize {
    let (mut count, mut sum) = (0, 0);
    if sizes.len() > MAX_SMALL_SHARES {
        for (position, &size) in sizes.iter().enumerate() {
            if sum + size > MAX_RESENT {
                break;
            } else if size <= sum || sizes.len() - position >= MAX_SMALL_SHARES {
                count = position + 1;
            }
            sum += size;
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_small_pushes_leave_few_shares_and_resend_each_byte_a_few_times() {
        let (mut shares, mut resent) = (Vec::new(), 0);
        for _ in 0..500 {
            let merged: u64 = shares.drain(..shares_to_resend(&shares)).sum();
            resent += merged;
            shares.push(merged + 1000);
            shares.sort_unstable();
            assert!(shares.len() <= MAX_SMALL_SHARES + 1, "{shares:?}");
        }
        assert!(resent < 8 * 500 * 1000, "{resent}");
    }
}
