//! A remote as the supplier of a store. Nothing that it gives is believed until it is checked
//! against a hash from the page above, and so in the end from the root.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_store::{Object, PackName, Page, Supplier};
use parking_lot::Mutex;

use super::blocks::{self, BLOCK};
use super::fetch::Fetcher;
use super::format::{ChunkMap, Location, LocationTable, TopPage};
use super::locations::{Locations, prefix};
use crate::snapshot::path::is_member_path;

/// Enough for a member of 1 TiB.
const MAX_MAP_PIECES: usize = 512;
const MAX_MEMBER_SIZE: u64 = 1 << 50;
const MAX_OPEN_MAPS: usize = 16;

/// Gives a store the pages and members of a remote, each checked against its hash.
pub struct RemoteSupplier {
    pub fetcher: Fetcher,
    /// Where objects are, as the location tables of the pages loaded so far have said.
    pub(super) locations: Mutex<Locations>,
    latest_root: Mutex<Arc<LatestRoot>>,
    /// Checked maps of the chunked objects that were read last.
    maps: Mutex<VecDeque<OpenMap>>,
}

/// What came with the root that was opened last.
#[derive(Default)]
struct LatestRoot {
    tops: Vec<(Object, TopPage)>,
    packs: BTreeSet<PackName>,
}

struct OpenMap {
    object: Object,
    /// Where the map was read from. An object that is pushed again has another map, in another place.
    pieces: Vec<Location>,
    map: Arc<ChunkMap>,
}

impl RemoteSupplier {
    pub fn new(fetcher: Fetcher) -> Self {
        Self { fetcher, locations: Mutex::default(), latest_root: Mutex::default(), maps: Mutex::default() }
    }

    /// Takes the top pages and the packs of a root that was just opened.
    pub fn learn_root(&self, tops: Vec<TopPage>, packs: Vec<PackName>) {
        let tops = tops.into_iter().map(|top| (Object::of(&top.page), top)).collect();
        let root = LatestRoot { tops, packs: packs.into_iter().collect() };
        for (object, top) in &root.tops {
            self.locations.lock().insert(&object.hash, top.location);
            self.accept(object, &top.page, &top.location_table);
        }
        self.fetcher.forget_traffic_except(&root.packs);
        *self.latest_root.lock() = Arc::new(root);
        self.maps.lock().clear();
    }

    /// Lets go of the locations that none of these pages leads to.
    pub fn keep_locations_below(&self, pages: &[Hash]) {
        self.locations.lock().prune(pages);
    }

    /// The location of an object or, if it is chunked, the locations of the pieces of its map.
    pub fn locations(&self, object: &Object) -> Vec<Location> {
        self.locations.lock().all_of(&object.hash)
    }

    fn location(&self, object: &Object) -> Result<Location> {
        let unknown = || self.fetcher.remote.damaged(format_args!("nothing says where {} is", object.hash));
        self.locations.lock().get(&object.hash).ok_or_else(unknown)
    }

    /// Runs `fetch`, and once more if it fails and the object turns out to have moved. An object moves when `gc` deletes
    /// its pack and a later push sends it again.
    fn following_moves<T>(&self, object: &Object, mut fetch: impl FnMut() -> Result<T>) -> Result<T> {
        let tried = self.locations(object);
        fetch().or_else(|error| {
            let root = self.latest_root.lock().clone();
            if tried.iter().any(|Location(place, _)| !root.packs.contains(&place.pack)) {
                self.reload_pages_above(object, &root)?;
            }
            if self.locations(object) == tried { Err(error) } else { fetch() }
        })
    }

    /// Learns where `root` has an object, by loading the pages from its top down to that object.
    fn reload_pages_above(&self, object: &Object, root: &LatestRoot) -> Result<()> {
        let path_from = |(top, _): &(Object, _)| Some((*top, self.locations.lock().path(&top.hash, &object.hash)?));
        let Some((top, path)) = root.tops.iter().find_map(path_from) else { return Ok(()) };
        let mut page = self.load_page(&top)?;
        for step in path {
            let child = page.slots().filter_map(|slot| slot.object).find(|child| prefix(child.hash.as_bytes()) == step);
            let Some(child) = child else { break };
            page = self.load_page(&child)?;
        }
        Ok(())
    }

    fn load_page(&self, object: &Object) -> Result<Page> {
        let root = self.latest_root.lock().clone();
        let mut copies = root.tops.iter().filter(|(top, _)| top == object);
        copies.find_map(|(_, top)| self.accept(object, &top.page, &top.location_table)).map_or_else(
            || self.fetcher.object(self.location(object)?, |page, frame| self.accept(object, page, frame.object(1)?)),
            Ok,
        )
    }

    /// Decodes a page, and learns from its location table where its slots lead. `None` if it is not the page `wanted`, or
    /// has a path or size that is not allowed.
    fn accept(&self, wanted: &Object, page: &[u8], location_table: &[u8]) -> Option<Page> {
        let page = (Object::of(page) == *wanted).then(|| Page::decode(page.into()))??;
        let location_table = postcard::from_bytes::<LocationTable>(location_table)
            .ok()
            .filter(|location_table| location_table.slots.len() == page.len())?;
        let most_slashes = self.fetcher.limits.directory_depth;
        let is_fit = |key: &[u8]| {
            key.is_empty() || is_member_path(key) && memchr::memchr_iter(b'/', key).count() as u64 <= most_slashes
        };
        if !page.slots().all(|slot| is_fit(slot.key) && slot.object.is_none_or(|object| object.len <= MAX_MEMBER_SIZE))
        {
            return None;
        }
        let mut known = self.locations.lock();
        known.insert_children(&wanted.hash, page.slots().filter_map(|slot| Some(slot.object?.hash)));
        for (object, locations) in
            page.slots().zip(location_table.slots).filter_map(|(slot, locations)| Some((slot.object?, locations)))
        {
            match locations.first() {
                _ if object.is_chunked() => known.insert_chunked(&object.hash, locations),
                Some(location) => known.insert(&object.hash, *location),
                None => {}
            }
        }
        Some(page)
    }

    /// The map of a chunked object, checked against the object's hash.
    fn map_of(&self, object: &Object) -> Result<Arc<ChunkMap>> {
        let pieces = self.locations(object);
        if let Some(open) = self.maps.lock().iter().find(|open| open.object == *object && open.pieces == pieces) {
            return Ok(open.map.clone());
        }
        let mut bytes = Vec::new();
        for piece in pieces.iter().take(MAX_MAP_PIECES) {
            bytes.extend(self.fetcher.object(*piece, |piece, _| Some(piece.to_vec()))?);
        }
        let is_right = |map: &ChunkMap| {
            map.blocks.len() as u64 == object.len.div_ceil(BLOCK)
                && blocks::hash_of(&map.blocks) == Some(object.hash)
                && map.chunks.last().is_some_and(|(end, _)| *end == object.len)
                && map.chunks.is_sorted_by(|a, b| a.0 < b.0)
        };
        let Some(map) = postcard::from_bytes(&bytes).ok().filter(is_right).map(Arc::new) else {
            pieces.iter().for_each(|piece| self.fetcher.distrust(&piece.0));
            return Err(self.fetcher.remote.damaged(format_args!("the map of {} is wrong", object.hash)));
        };
        let mut maps = self.maps.lock();
        maps.push_front(OpenMap { object: *object, pieces, map: map.clone() });
        maps.truncate(MAX_OPEN_MAPS);
        Ok(map)
    }

    /// Fills `buffer` with the whole blocks from `start` up to `end`, and checks them.
    fn read_blocks(&self, object: &Object, start: u64, end: u64, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.clear();
        let map = self.map_of(object)?;
        let first = map.chunks.partition_point(|(chunk_end, _)| *chunk_end <= start);
        let (mut chunk_start, mut used) = (first.checked_sub(1).map_or(0, |before| map.chunks[before].0), Vec::new());
        for &(chunk_end, location) in map.chunks[first..].iter() {
            let part = start.saturating_sub(chunk_start) as usize..(end.min(chunk_end) - chunk_start) as usize;
            let whole = |chunk: &[u8]| chunk.len() as u64 == chunk_end - chunk_start;
            buffer
                .extend(self.fetcher.object(location, |chunk, _| whole(chunk).then(|| chunk[part.clone()].to_vec()))?);
            used.push(location.0);
            if chunk_end >= end {
                break;
            }
            chunk_start = chunk_end;
        }
        let mut found = buffer.chunks(BLOCK as usize).zip(start / BLOCK..);
        if found.all(|(block, number)| blocks::value_of(number, block) == map.blocks[number as usize]) {
            return Ok(());
        }
        used.iter().for_each(|place| self.fetcher.distrust(place));
        Err(self.fetcher.remote.damaged(format_args!("the bytes of {} from {start} on are wrong", object.hash)))
    }
}

impl Supplier for RemoteSupplier {
    fn page(&self, object: &Object) -> Result<Page> {
        self.following_moves(object, || self.load_page(object))
    }

    fn read(&self, object: &Object, range: std::ops::Range<u64>, buffer: &mut Vec<u8>) -> Result<()> {
        if !object.is_chunked() {
            let part = range.start as usize..range.end as usize;
            let check = |bytes: &[u8]| (Object::of(bytes) == *object).then(|| bytes[part.clone()].into());
            *buffer =
                self.following_moves(object, || self.fetcher.object(self.location(object)?, |bytes, _| check(bytes)))?;
            return Ok(());
        }
        let start = range.start - range.start % BLOCK;
        let end = range.end.next_multiple_of(BLOCK).min(object.len);
        self.following_moves(object, || self.read_blocks(object, start, end, buffer))?;
        buffer.truncate((range.end - start) as usize);
        buffer.drain(..(range.start - start) as usize);
        Ok(())
    }
}
