//! Where a remote has each object, as far as the pages that were loaded have said.

use std::collections::{BTreeMap, HashSet};

use blake3::Hash;

use super::format::{FramePlace, Location, ShortHash, short};

/// A table this small is not worth pruning.
const MIN_LEN_TO_PRUNE: usize = 1024;

/// The start of a hash. A collision can only make a prune keep too much, or a search for a path fail.
pub type HashPrefix = u64;

pub fn prefix(hash: &[u8]) -> HashPrefix {
    hash.first_chunk().map_or(0, |start| HashPrefix::from_le_bytes(*start))
}

/// The locations of objects. There may be millions, so each holds only the position of its frame in `frames`.
#[derive(Default)]
pub struct Locations {
    objects: BTreeMap<ShortHash, (u32, u16)>,
    /// For each chunked object, the locations of its map's pieces.
    map_pieces: BTreeMap<ShortHash, Vec<Location>>,
    frames: Vec<FramePlace>,
    frame_numbers: BTreeMap<FramePlace, u32>,
    /// For each page that was loaded, its level and the objects of its slots.
    children: BTreeMap<HashPrefix, (u8, Box<[HashPrefix]>)>,
    len_after_pruning: usize,
}

impl Locations {
    pub fn insert(&mut self, hash: &Hash, location: Location) {
        let entry = self.entry_for(location);
        self.objects.insert(short(hash), entry);
    }

    fn entry_for(&mut self, Location(place, object): Location) -> (u32, u16) {
        let frame = *self.frame_numbers.entry(place).or_insert_with(|| {
            self.frames.push(place);
            self.frames.len() as u32 - 1
        });
        (frame, object)
    }

    pub fn insert_chunked(&mut self, hash: &Hash, map_pieces: Vec<Location>) {
        self.map_pieces.insert(short(hash), map_pieces);
    }

    pub fn insert_children(&mut self, page: &Hash, level: u8, children: impl Iterator<Item = Hash>) {
        self.children.insert(prefix(page.as_bytes()), (level, children.map(|it| prefix(it.as_bytes())).collect()));
    }

    fn get(&self, hash: &Hash) -> Option<Location> {
        self.objects.get(&short(hash)).map(|&(frame, object)| Location(self.frames[frame as usize], object))
    }

    /// The location of an object or, if it is chunked, those of its map's pieces.
    pub fn all_of(&self, hash: &Hash) -> Vec<Location> {
        self.map_pieces.get(&short(hash)).cloned().unwrap_or_else(|| self.get(hash).into_iter().collect())
    }

    /// The pages that lead from `top` down to `wanted`, both left out. `None` if no page that was loaded leads there.
    pub fn path(&self, top: &Hash, wanted: &Hash) -> Option<Vec<HashPrefix>> {
        let (wanted, mut path, mut seen) = (prefix(wanted.as_bytes()), Vec::new(), HashSet::new());
        let mut pending = vec![(prefix(top.as_bytes()), 0)];
        while let Some((page, depth)) = pending.pop() {
            let Some((level, children)) = self.children.get(&page).filter(|_| seen.insert(page)) else { continue };
            path.truncate(depth);
            path.push(page);
            if children.contains(&wanted) {
                return Some(path.split_off(1));
            }
            if *level > 0 {
                pending.extend(children.iter().map(|&child| (child, depth + 1)));
            }
        }
        None
    }

    /// These pages, and those below them as far as is known.
    pub fn pages_from(&self, tops: &[Hash]) -> HashSet<HashPrefix> {
        let (mut pending, mut pages) = (Vec::from_iter(tops.iter().map(|top| prefix(top.as_bytes()))), HashSet::new());
        while let Some(page) = pending.pop() {
            if let (true, Some((1.., children))) = (pages.insert(page), self.children.get(&page)) {
                pending.extend(children);
            }
        }
        pages
    }

    pub fn len(&self) -> usize {
        self.objects.len() + self.map_pieces.len() + self.frames.len()
    }

    /// Forgets all that cannot be reached from the pages `roots`. That takes a pass over the table, so it is done only
    /// once the table has doubled.
    pub fn prune(&mut self, roots: &[Hash]) {
        if self.len() < MIN_LEN_TO_PRUNE.max(2 * self.len_after_pruning) {
            return;
        }
        let (mut pending, mut reached) =
            (Vec::from_iter(roots.iter().map(|root| prefix(root.as_bytes()))), HashSet::new());
        while let Some(object) = pending.pop() {
            if reached.insert(object) {
                pending.extend(self.children.get(&object).into_iter().flat_map(|(_, children)| children));
            }
        }
        self.children.retain(|page, _| reached.contains(page));
        self.map_pieces.retain(|hash, _| reached.contains(&prefix(hash)));

        let (mut objects, old_frames) = (std::mem::take(&mut self.objects), std::mem::take(&mut self.frames));
        objects.retain(|hash, _| reached.contains(&prefix(hash)));
        self.frame_numbers.clear();
        for entry in objects.values_mut() {
            *entry = self.entry_for(Location(old_frames[entry.0 as usize], entry.1));
        }
        self.objects = objects;
        self.len_after_pruning = self.len();
    }
}
