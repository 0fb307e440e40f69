//! Finding in the cache the objects that have moved in the remote since they were fetched.
//!
//! `gc` and `push` move objects to new packs. The cache knows only ranges of packs, but the frames in those have
//! headers that name their objects. So on a miss, the packs that earlier snapshots used and this one does not are
//! searched. What is found is only a hint, and is checked like all that is read.

use std::collections::{HashMap, HashSet};

use blake3::Hash;
use collectionfs_store::{FrameHeader, PackName};

use super::cache::ExtentCache;
use super::format::{FramePlace, Location, Placement, PushedRoot, ShortHash, short, unseal};

const MAX_ROOTS: usize = 64;
/// How much of the cache is searched for one snapshot.
const MAX_SEARCHED: u64 = 1 << 30;

/// What is known of an object that is wanted.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Wanted {
    Member(ShortHash),
    /// A chunk map has no hashes, so a chunk is known by its length, compressed and not.
    Chunk(u32, u64),
}

impl Wanted {
    pub fn member(hash: &Hash) -> Self {
        Self::Member(short(hash))
    }
}

#[derive(Default)]
pub struct EarlierCopies {
    /// The packs of the snapshot that is being read.
    current: Vec<PackName>,
    /// The packs that are still to be searched, the likeliest last. `None` before the first miss.
    pending: Option<Vec<PackName>>,
    searched: u64,
    found: HashMap<Wanted, Location>,
}

impl EarlierCopies {
    /// Starts anew, unless these are the packs that were being read already.
    pub fn set_current(&mut self, packs: &[PackName]) {
        if self.current != packs {
            *self = Self { current: packs.into(), ..Self::default() };
        }
    }

    /// A cached copy of an object, among the snapshots of the remote that the cache knows by `remote_tag`.
    pub fn find(&mut self, cache: &ExtentCache, remote_tag: &str, wanted: Wanted) -> Option<Location> {
        while !self.found.contains_key(&wanted) && self.searched < MAX_SEARCHED {
            let pack = self.pending.get_or_insert_with(|| earlier_packs(cache, remote_tag, &self.current)).pop()?;
            self.search(cache, pack);
        }
        self.found.get(&wanted).copied().filter(|location| cache.has_frame(&location.0))
    }

    fn search(&mut self, cache: &ExtentCache, pack: PackName) {
        for extent in cache.ranges(pack) {
            let Some(bytes) = cache.get(pack, &extent) else { continue };
            self.searched += bytes.len() as u64;
            let marks = memchr::memmem::find_iter(&bytes, &pack.mark()).collect::<Vec<_>>();
            for header in
                marks.into_iter().filter_map(|at| header_at(cache, pack, extent.start + at as u64, &bytes[at..]))
            {
                let (offset, payload_len, objects) = (header.payload_offset, header.payload_len, header.count() as u16);
                let place = FramePlace { pack, offset, payload_len, objects };
                self.found.extend(
                    header.hashes().zip(0..objects).map(|(it, number)| (Wanted::member(it), Location(place, number))),
                );
                if objects == 1 {
                    self.found.insert(Wanted::Chunk(payload_len, header.decoded_len() as u64), Location(place, 0));
                }
            }
        }
    }
}

fn earlier_packs(cache: &ExtentCache, remote_tag: &str, current: &[PackName]) -> Vec<PackName> {
    let (mut seen, mut packs) = (HashSet::<PackName>::from_iter(current.iter().copied()), Vec::new());
    for bytes in cache.recent_roots(remote_tag, MAX_ROOTS) {
        if let Ok((root, placement)) = unseal::<(PushedRoot, Placement)>(&bytes) {
            packs.extend(placement.packs.into_iter().chain(root.placement.packs).filter(|pack| seen.insert(*pack)));
        }
    }
    packs.reverse();
    packs
}

/// The header at `offset` in a pack, which has the pack's mark and then the number of its objects. `rest` is the bytes
/// from there to the end of an extent. The header may go on in the next one.
fn header_at(cache: &ExtentCache, pack: PackName, offset: u64, rest: &[u8]) -> Option<FrameHeader> {
    let first = |len: usize| rest.get(..len).map(Vec::from).or_else(|| cache.get(pack, &(offset..offset + len as u64)));
    let objects = u32::from_le_bytes(*first(pack.mark().len() + size_of::<u32>())?.last_chunk()?);
    FrameHeader::decode(&first(FrameHeader::stored_len(objects))?, &pack.mark())
}
