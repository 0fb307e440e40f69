//! Which frames may hold an object. It is built from the packs' trailers, and costs 8 bytes for each object.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use parking_lot::RwLock;

use super::frame::FrameHeader;
use super::object::Prefix;
use super::pack::Pack;
use super::pack_name::PackName;
use super::trailer::Trailer;

/// The bits of a prefix that choose its shard. An entry has the other 32, and a frame's number.
const SHARD_BITS: u32 = Prefix::BITS - 32;

/// Where a frame is.
pub struct Frame {
    /// Unique in this process, and larger for frames that were added later.
    pub number: u32,
    pub pack: Arc<Pack>,
    pub header_offset: u64,
    pub payload_len: u32,
    pub objects: u32,
    pub damaged: AtomicBool,
}

impl Frame {
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(Ordering::Relaxed)
    }

    pub fn stored_len(&self) -> u64 {
        u64::from(self.payload_len) + FrameHeader::stored_len(self.objects) as u64
    }
}

/// The frames by the prefixes of their objects. Every read takes these locks, so each is held only briefly, however
/// large the store is.
pub struct Index {
    /// Each shard is sorted. An entry is the low 32 bits of a prefix, and then a frame's number.
    shards: Box<[RwLock<Vec<u64>>]>,
    frames: RwLock<BTreeMap<u32, Arc<Frame>>>,
    packs: RwLock<BTreeMap<PackName, Arc<Pack>>>,
    next_frame: AtomicU32,
    /// Counts the times that packs were found or removed, so that a reader can tell a move from a loss.
    pub changes: AtomicU64,
}

/// A prefix's shard, and its entry with 0 for the frame's number.
fn split(prefix: Prefix) -> (usize, u64) {
    ((prefix.0 >> 32) as usize, prefix.0 << 32)
}

/// The position of the first entry that is not less than `entry`. Hashes are evenly spread, so a guess
/// lands near it, where a binary search would miss the processor's cache at each step.
fn position_of(entries: &[u64], entry: u64) -> usize {
    let guess = (((entry >> 32) * entries.len() as u64) >> 32) as usize;
    let (before, after) = entries.split_at(guess);
    guess + after.iter().take_while(|&&other| other < entry).count()
        - before.iter().rev().take_while(|&&other| other >= entry).count()
}

impl Index {
    pub fn new() -> Self {
        let (frames, packs, next_frame, changes) = Default::default();
        Self { shards: (0..1 << SHARD_BITS).map(|_| RwLock::default()).collect(), frames, packs, next_frame, changes }
    }

    pub fn add_pack(&self, pack: &Arc<Pack>) {
        self.packs.write().insert(pack.name, pack.clone());
    }

    pub fn has_pack(&self, name: PackName) -> bool {
        self.packs.read().contains_key(&name)
    }

    fn number_frame(&self, pack: &Arc<Pack>, header_offset: u64, payload_len: u32, objects: u32) -> u64 {
        let number = self.next_frame.fetch_add(1, Ordering::Relaxed);
        let frame = Frame { number, pack: pack.clone(), header_offset, payload_len, objects, damaged: false.into() };
        pack.objects.fetch_add(objects.into(), Ordering::Relaxed);
        self.frames.write().insert(number, Arc::new(frame));
        number.into()
    }

    pub fn add_frame(&self, pack: &Arc<Pack>, header_offset: u64, header: &FrameHeader) {
        let number = self.number_frame(pack, header_offset, header.payload_len, header.count());
        header.hashes().for_each(|hash| self.insert(Prefix::of(hash), number));
    }

    fn insert(&self, prefix: Prefix, frame: u64) {
        let (shard, rest) = split(prefix);
        let mut entries = self.shards[shard].write();
        if entries.len() == entries.capacity() {
            // Doubling would waste a third of the daemon's largest structure.
            let more = entries.len() / 8 + 4;
            entries.reserve_exact(more);
        }
        let position = position_of(&entries, rest | frame);
        entries.insert(position, rest | frame);
    }

    /// Adds packs that are on the disk already.
    pub fn load_packs(&self, packs: Vec<(Arc<Pack>, Trailer)>) {
        let objects: usize = packs.iter().flat_map(|(_, it)| it.frames()).map(|frame| frame.prefixes().len()).sum();
        // Many entries are quicker to sort together than to insert one by one.
        let each = objects >> SHARD_BITS;
        let room = |_| Vec::with_capacity(each + 3 * each.isqrt());
        let mut gathered: Vec<Vec<u64>> = (0..self.shards.len()).filter(|_| each >= 8).map(room).collect();
        for (pack, trailer) in &packs {
            self.add_pack(pack);
            for frame in trailer.frames() {
                let count = frame.prefixes().len() as u32;
                let number = self.number_frame(pack, frame.header_offset, frame.payload_len, count);
                frame.prefixes().for_each(|prefix| match gathered.get_mut(split(prefix).0) {
                    Some(entries) => entries.push(split(prefix).1 | number),
                    None => self.insert(prefix, number),
                });
            }
        }
        for (shard, mut new) in self.shards.iter().zip(gathered) {
            let mut entries = shard.write();
            new.reserve_exact(entries.len());
            new.extend_from_slice(&entries);
            new.sort_unstable();
            *entries = new;
        }
        self.changes.fetch_add(packs.len() as u64, Ordering::SeqCst);
    }

    pub fn contains(&self, prefix: Prefix) -> bool {
        let (shard, rest) = split(prefix);
        let entries = self.shards[shard].read();
        entries.get(position_of(&entries, rest)).is_some_and(|entry| entry >> 32 == rest >> 32)
    }

    /// The frames that have an object with this prefix: sound ones first, and of those the newest.
    pub fn frames_with(&self, prefix: Prefix) -> Vec<Arc<Frame>> {
        let (shard, rest) = split(prefix);
        let entries = self.shards[shard].read();
        let matching = entries[position_of(&entries, rest)..].iter();
        let numbers = matching.take_while(|&entry| entry >> 32 == rest >> 32).map(|&entry| entry as u32);
        let mut frames: Vec<_> = numbers.filter_map(|number| self.frame(number)).collect();
        frames.sort_by_key(|frame| (frame.is_damaged(), std::cmp::Reverse(frame.number)));
        frames
    }

    pub fn frame(&self, number: u32) -> Option<Arc<Frame>> {
        self.frames.read().get(&number).cloned()
    }

    pub fn packs(&self) -> Vec<Arc<Pack>> {
        self.packs.read().values().cloned().collect()
    }

    /// All the frames, in the order of their numbers. They are copied in steps, so that the lock is held only briefly.
    pub fn frames(&self) -> Vec<Arc<Frame>> {
        const AT_ONCE: usize = 1024;
        let mut all: Vec<Arc<Frame>> = Vec::new();
        loop {
            let (known, next) = (all.len(), all.last().map_or(0, |last| last.number + 1));
            all.extend(self.frames.read().range(next..).take(AT_ONCE).map(|(_, frame)| frame.clone()));
            if all.len() == known {
                return all;
            }
        }
    }

    /// Gives each prefix, in order, with the numbers of the frames that have it.
    pub fn for_each(&self, mut each: impl FnMut(Prefix, &mut dyn ExactSizeIterator<Item = u32>)) {
        for (entries, shard) in self.shards.iter().zip(0u64..) {
            let entries = entries.read().clone();
            for run in entries.chunk_by(|a, b| a >> 32 == b >> 32) {
                each(Prefix(shard << 32 | run[0] >> 32), &mut run.iter().map(|&entry| entry as u32));
            }
        }
    }

    pub fn remove_packs(&self, packs: &[Arc<Pack>]) {
        let names: HashSet<PackName> = packs.iter().map(|pack| pack.name).collect();
        let frames = self.frames().into_iter().filter(|frame| names.contains(&frame.pack.name));
        let numbers: Vec<u32> = frames.map(|frame| frame.number).collect();
        self.changes.fetch_add(1, Ordering::SeqCst);
        for shard in &self.shards {
            shard.write().retain(|&entry| numbers.binary_search(&(entry as u32)).is_err());
        }
        numbers.iter().for_each(|number| _ = self.frames.write().remove(number));
        names.iter().for_each(|name| _ = self.packs.write().remove(name));
    }
}
