//! Which objects of which frames some snapshots use, found by reading their pages and chunk maps.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use collectionfs_common::error::Result;
use collectionfs_store::{FrameHeader, Object, PackName};

use super::fetch::Fetcher;
use super::format::{FramePlace, Location, Placement};
use super::objects::LocatedPage;

/// The objects of one frame that are used.
#[derive(Default)]
struct FrameUse {
    /// A bit for each object.
    objects: Vec<u64>,
    /// The most bytes of the frame that they can take.
    max_bytes: u64,
}

/// A page or a chunk map. It holds locations, so it must be written again if anything below it moves.
struct Referrer {
    /// Where it is itself.
    locations: Vec<Location>,
    /// The packs of the members or chunks right below it.
    content_packs: BTreeSet<PackName>,
    /// The positions in [`Usage::referrers`] of those right below it, which come before it.
    below: Vec<usize>,
}

#[derive(Default)]
pub struct Usage {
    frames: HashMap<FramePlace, FrameUse>,
    referrers: Vec<Referrer>,
    positions: HashMap<Vec<Location>, usize>,
}

impl Usage {
    /// Adds all that a placement leads to. What it shares with an earlier one is not read again.
    pub fn add(&mut self, fetcher: &Fetcher, placement: &Placement) -> Result<()> {
        for top in &placement.tops {
            if !self.positions.contains_key(&[top.location][..]) {
                self.add_page(fetcher, &fetcher.top_page(top)?, top.location)?;
            }
        }
        Ok(())
    }

    fn add_page(&mut self, fetcher: &Fetcher, page: &LocatedPage, location: Location) -> Result<usize> {
        let mut referrer = Referrer { locations: vec![location], content_packs: BTreeSet::new(), below: Vec::new() };
        for (object, locations) in page.children().flatten() {
            let first = fetcher.only(&object, locations)?;
            if page.page.level == 0 && !object.is_chunked() {
                self.mark(first, object.len);
                referrer.content_packs.insert(first.0.pack);
                continue;
            }
            referrer.below.push(match self.positions.get(locations) {
                Some(position) => *position,
                None if page.page.level == 0 => self.add_map(fetcher, &object, locations)?,
                None => self.add_page(fetcher, &fetcher.page_below(page, &object, locations)?, first)?,
            });
        }
        // The frame's second object is the page's location table.
        self.mark(Location(location.0, 1), u64::MAX);
        Ok(self.add_referrer(referrer))
    }

    fn add_map(&mut self, fetcher: &Fetcher, object: &Object, pieces: &[Location]) -> Result<usize> {
        let mut referrer = Referrer { locations: pieces.into(), content_packs: BTreeSet::new(), below: Vec::new() };
        for (_, chunk) in fetcher.chunk_map(object, pieces)?.chunks {
            self.mark(chunk, u64::MAX);
            referrer.content_packs.insert(chunk.0.pack);
        }
        Ok(self.add_referrer(referrer))
    }

    fn add_referrer(&mut self, referrer: Referrer) -> usize {
        referrer.locations.iter().for_each(|location| self.mark(*location, u64::MAX));
        self.positions.insert(referrer.locations.clone(), self.referrers.len());
        self.referrers.push(referrer);
        self.referrers.len() - 1
    }

    /// Records the use of an object that has at most `max_len` bytes.
    fn mark(&mut self, Location(place, number): Location, max_len: u64) {
        let (frame, word, bit) = (self.frames.entry(place).or_default(), usize::from(number / 64), 1 << (number % 64));
        frame.objects.resize(frame.objects.len().max(word + 1), 0);
        if frame.objects[word] & bit == 0 {
            frame.objects[word] |= bit;
            frame.max_bytes = frame.max_bytes.saturating_add(max_len).saturating_add(FrameHeader::stored_len(1) as u64);
        }
    }

    /// The bytes of each pack that are used. A frame's objects are compressed together, so the share of some of them
    /// is an estimate, but the result is the pack's whole size only if every object in it is used.
    pub fn used_bytes(&self) -> BTreeMap<PackName, u64> {
        let mut used = BTreeMap::new();
        for (place, frame) in &self.frames {
            let count = frame.objects.iter().map(|word| u64::from(word.count_ones())).sum();
            let share = share_of(place, count);
            *used.entry(place.pack).or_default() +=
                if count < place.objects.into() { share.min(frame.max_bytes) } else { share };
        }
        used
    }

    /// The bytes of each pack that fall out of use, as pages and chunk maps are written again, if all that is in
    /// `emptied` moves.
    pub fn bytes_superseded(&self, emptied: &BTreeSet<PackName>) -> BTreeMap<PackName, u64> {
        let (mut moves, mut superseded) = (Vec::new(), BTreeMap::new());
        for Referrer { locations, content_packs, below } in &self.referrers {
            let mut packs = locations.iter().map(|location| &location.0.pack).chain(content_packs);
            let must_move = packs.any(|pack| emptied.contains(pack)) || below.iter().any(|position| moves[*position]);
            for Location(place, _) in locations.iter().filter(|_| must_move) {
                // This is exact for a page, whose frame has two objects.
                *superseded.entry(place.pack).or_default() += share_of(place, 2);
            }
            moves.push(must_move);
        }
        superseded
    }
}

/// The bytes that `count` of a frame's objects take, if all are of one size.
fn share_of(place: &FramePlace, count: u64) -> u64 {
    let objects = u64::from(place.objects).max(1);
    place.range().map_or(0, |range| (range.end - range.start) * count.min(objects) / objects)
}
