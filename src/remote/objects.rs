//! Reading a remote's pages, chunk maps and members from given locations, and checking them against their hashes.

use std::ops::Range;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{Object, Page};

use super::blocks::{self, BLOCK};
use super::earlier_copies::Wanted;
use super::fetch::{Fetcher, ObjectKind};
use super::format::{ChunkMap, Location, LocationTable, TopPage};

/// Enough for a member of 1 TiB.
const MAX_MAP_PIECES: usize = 512;

/// A page with its location table.
pub struct LocatedPage {
    pub object: Object,
    pub page: Page,
    /// As in [`LocationTable::slots`].
    pub slots: Vec<Vec<Location>>,
}

impl LocatedPage {
    /// `None` if the bytes are not the page `wanted` and a location table for it.
    fn decode(wanted: &Object, page: &[u8], location_table: &[u8]) -> Option<Self> {
        let page = (Object::of(page) == *wanted).then(|| Page::decode(page.into()))??;
        let LocationTable { slots, .. } = postcard::from_bytes(location_table).ok()?;
        (slots.len() == page.len()).then_some(Self { object: *wanted, page, slots })
    }

    /// The object of each slot, with its locations. `None` for a slot that has no bytes.
    pub fn children(&self) -> impl Iterator<Item = Option<(Object, &[Location])>> {
        let slots = self.page.slots().zip(&self.slots);
        slots.map(|(slot, locations)| Some((slot.object.filter(|object| object.len > 0)?, &locations[..])))
    }
}

impl Fetcher {
    pub fn top_page(&self, top: &TopPage) -> Result<LocatedPage> {
        LocatedPage::decode(&Object::of(&top.page), &top.page, &top.location_table)
            .ok_or_else(|| self.remote.damaged("a root has a page that makes no sense"))
    }

    pub fn page(&self, object: &Object, locations: &[Location]) -> Result<LocatedPage> {
        let location = self.only(object, locations)?;
        self.object(location, ObjectKind::Page, |page, frame| LocatedPage::decode(object, page, frame.object(1)?))
    }

    /// A page that `parent` links to. Its level must be lower, which bounds the depth of a walk.
    pub fn page_below(&self, parent: &LocatedPage, object: &Object, locations: &[Location]) -> Result<LocatedPage> {
        let page = Some(self.page(object, locations)?).filter(|child| child.page.level < parent.page.level);
        page.ok_or_else(|| self.remote.damaged(format_args!("the page {} is at the wrong level", object.hash)))
    }

    /// A range of a member that is not chunked.
    pub fn member(&self, object: &Object, locations: &[Location], range: Range<usize>) -> Result<Vec<u8>> {
        let check = |bytes: &[u8]| (Object::of(bytes) == *object).then(|| bytes[range.clone()].into());
        let (location, read) =
            (self.only(object, locations)?, |it| self.object(it, ObjectKind::Content, |it, _| check(it)));
        let earlier = self.earlier_copy(location, Wanted::member(&object.hash)).and_then(|earlier| read(earlier).ok());
        earlier.map_or_else(|| read(location), Ok)
    }

    /// The map of a chunked object, whose pieces are at these locations.
    pub fn chunk_map(&self, object: &Object, pieces: &[Location]) -> Result<ChunkMap> {
        let mut bytes = Vec::new();
        for piece in pieces.iter().take(MAX_MAP_PIECES) {
            bytes.extend(self.object(*piece, ObjectKind::Content, |piece, _| Some(piece.to_vec()))?);
        }
        let is_right = |map: &ChunkMap| {
            map.blocks.len() as u64 == object.len.div_ceil(BLOCK)
                && blocks::hash_of(&map.blocks) == Some(object.hash)
                && map.chunks.last().is_some_and(|(end, _)| *end == object.len)
                && map.chunks.is_sorted_by(|a, b| a.0 < b.0)
        };
        postcard::from_bytes(&bytes).ok().filter(is_right).ok_or_else(|| {
            pieces.iter().for_each(|piece| self.discard(&piece.0));
            self.remote.damaged(format_args!("the map of {} is wrong", object.hash))
        })
    }

    /// The whole blocks of a chunked object from `start` up to `end`.
    pub fn blocks(&self, object: &Object, map: &ChunkMap, start: u64, end: u64, buffer: &mut Vec<u8>) -> Result<()> {
        let chunks = Vec::from_iter(map.chunks_from(start).take_while(|(range, _)| range.start < end));
        let mut read = |locations: &[Location]| {
            buffer.clear();
            for ((range, _), location) in chunks.iter().zip(locations) {
                let part = start.saturating_sub(range.start) as usize..(end.min(range.end) - range.start) as usize;
                let take = |it: &[u8]| (it.len() as u64 == range.end - range.start).then(|| it[part.clone()].to_vec());
                buffer.extend(self.object(*location, ObjectKind::Content, |chunk, _| take(chunk))?);
            }
            let mut found = buffer.chunks(BLOCK as usize).zip(start / BLOCK..);
            Ok::<_, Error>(found.all(|(block, number)| blocks::value_of(number, block) == map.blocks[number as usize]))
        };
        let stated = Vec::from_iter(chunks.iter().map(|(_, location)| *location));
        let cached = Vec::from_iter(chunks.iter().map(|(range, it)| self.earlier_chunk(range, *it).unwrap_or(*it)));
        if cached != stated && read(&cached) == Ok(true) || read(&stated)? {
            return Ok(());
        }
        stated.iter().for_each(|location| self.discard(&location.0));
        Err(self.remote.damaged(format_args!("the bytes of {} from {start} on are wrong", object.hash)))
    }

    fn earlier_chunk(&self, range: &Range<u64>, location: Location) -> Option<Location> {
        self.earlier_copy(location, Wanted::Chunk(location.0.payload_len, range.end - range.start))
    }

    /// Whether the cache has all that is below a page.
    pub fn has_cached_all_below(&self, page: &LocatedPage) -> Result<bool> {
        for (object, locations) in page.children().flatten() {
            let first = self.only(&object, locations)?;
            let is_cached = if page.page.level > 0 {
                self.has_cached_all_below(&self.page_below(page, &object, locations)?)?
            } else if object.is_chunked() {
                let map = self.chunk_map(&object, locations)?;
                map.chunks_from(0).all(|(range, it)| self.is_cached(&it.0) || self.earlier_chunk(&range, it).is_some())
            } else {
                self.is_cached(&first.0) || self.earlier_copy(first, Wanted::member(&object.hash)).is_some()
            };
            if !is_cached {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The one location of an object that is not chunked.
    pub fn only(&self, object: &Object, locations: &[Location]) -> Result<Location> {
        let unknown = || self.remote.damaged(format_args!("nothing says where {} is", object.hash));
        locations.first().copied().ok_or_else(unknown)
    }
}
