//! Moving snapshots out of some packs, with no change to what they serve.
//!
//! An object that must move is found by its hash in another pack, or else copied. Each page above it is then packed
//! again with a new location table. The pages themselves never change, and they hold all that readers see.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use collectionfs_common::error::{ErrorKind, Result};
use collectionfs_store::{Object, PackName};

use super::address::Remote;
use super::export::PackedMaps;
use super::fetch::{Fetcher, ObjectKind};
use super::format::{Location, LocationTable, PackIndex, Placement, TopPage, damage_file, short, to_bytes, unseal};
use super::objects::LocatedPage;
use super::packer::{PackedMap, Packer};

type PackSet = BTreeSet<PackName>;

/// A chunk map, after its chunks have been moved.
enum MovedMap {
    /// Neither it nor any chunk had to move. These are the packs of its chunks.
    Unchanged(PackSet),
    Packed(PackedMap),
}

struct Relocator<'a> {
    fetcher: Fetcher,
    packer: Packer,
    stays: &'a dyn Fn(PackName) -> bool,
    pushed_maps: &'a PackedMaps,
    /// The pages whose members have all been moved. Snapshots share most pages, and each is done once.
    visited: HashSet<Location>,
    /// By the old locations of the map's pieces.
    maps: HashMap<Vec<Location>, MovedMap>,
    /// By each page's old location: its new one, and the packs that it is in or leads to.
    pages: HashMap<Location, (Location, Rc<PackSet>)>,
}

/// Gives, for each placement, a new one that has only new packs and those that `stays` accepts, or else the reason why
/// an object could not be read. The packer must know only packs that stay. `pushed_maps` spares reading the large
/// members that a push has just sent.
pub fn relocate(
    remote: &Remote,
    placements: &[Placement],
    stays: &dyn Fn(PackName) -> bool,
    pushed_maps: &PackedMaps,
    packer: Packer,
) -> Result<Vec<Result<Placement>>> {
    let (fetcher, (visited, maps, pages)) = (Fetcher::uncached(remote), Default::default());
    let mut it = Relocator { fetcher, packer, stays, pushed_maps, visited, maps, pages };
    let mut readable = Vec::new();
    for placement in placements {
        let moved = placement.tops.iter().try_for_each(|top| it.move_members(&it.fetcher.top_page(top)?));
        readable.push(unless_fatal(moved)?);
    }
    it.packer.finish_pack()?;
    let moved = placements.iter().zip(readable).map(|(old, read)| unless_fatal(read.and_then(|()| it.move_tops(old))));
    let moved = moved.collect::<Result<_>>()?;
    it.packer.finish_pack().map(|()| moved)
}

/// Separates a failure of the server or this machine, which ends all the work, from an object that cannot be read.
fn unless_fatal<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if error.may_pass() || error.kind() == ErrorKind::Other => Err(error),
        other => Ok(other),
    }
}

impl Relocator<'_> {
    fn all_stay(&self, locations: &[Location]) -> bool {
        locations.iter().all(|location| (self.stays)(location.0.pack))
    }

    /// Reads a page, or else any other copy of it.
    fn page_below(&self, parent: &LocatedPage, object: &Object, locations: &[Location]) -> Result<LocatedPage> {
        self.fetcher.page_below(parent, object, locations).or_else(|error| {
            let copy = self.packer.remote_index.location(&short(&object.hash)).filter(|_| !error.may_pass());
            self.fetcher.page_below(parent, object, &[copy.ok_or(error)?])
        })
    }

    /// Packs each member below a page that must move, unless a pack that stays has it too.
    fn move_members(&mut self, page: &LocatedPage) -> Result<()> {
        for (object, locations) in page.children().flatten() {
            let first = self.fetcher.only(&object, locations)?;
            if page.page.level > 0 {
                if !self.visited.contains(&first) {
                    self.move_members(&self.page_below(page, &object, locations)?)?;
                    self.visited.insert(first);
                }
            } else if object.is_chunked() {
                if !self.maps.contains_key(locations) {
                    let moved = self.move_chunks(&object, locations)?;
                    self.maps.insert(locations.into(), moved);
                }
            } else if !self.all_stay(locations) && self.packer.lacks(&object.hash) {
                self.packer.add(object.hash, &self.fetcher.member(&object, locations, 0..object.len as usize)?)?;
            }
        }
        Ok(())
    }

    fn move_chunks(&mut self, object: &Object, pieces: &[Location]) -> Result<MovedMap> {
        if let Some(pushed) = self.pushed_maps.get(&object.hash) {
            return Ok(MovedMap::Packed(pushed.clone()));
        }
        let mut map = self.fetcher.chunk_map(object, pieces)?;
        let old = Vec::from_iter(map.chunks.iter().map(|(_, location)| *location));
        if self.all_stay(pieces) && self.all_stay(&old) {
            return Ok(MovedMap::Unchanged(old.iter().map(|location| location.0.pack).collect()));
        }
        for (_, location) in &mut map.chunks {
            if !(self.stays)(location.0.pack) {
                *location = self.move_chunk(*location)?;
            }
        }
        self.packer.add_map(&map).map(MovedMap::Packed)
    }

    fn move_chunk(&mut self, old: Location) -> Result<Location> {
        let read = self.fetcher.object(old, ObjectKind::Content, |bytes, frame| {
            (frame.hash(old.1) == Some(blake3::hash(bytes))).then(|| bytes.to_vec())
        });
        match read {
            Ok(chunk) => self.packer.add_chunk(&chunk),
            Err(error) if error.may_pass() => Err(error),
            Err(error) => self.other_copy(old)?.ok_or(error),
        }
    }

    /// Another copy of a chunk that cannot be read. A chunk map has no hashes, but the mark of a damaged pack has.
    fn other_copy(&self, Location(place, number): Location) -> Result<Option<Location>> {
        let mark = self.fetcher.remote.read_current(&damage_file(place.pack))?;
        let index = mark.and_then(|mark| unseal::<PackIndex>(&mark.bytes).ok()).unwrap_or_default();
        let hash = index.places(place.pack).find(|(own, _)| *own == place).and_then(|it| it.1.get(usize::from(number)));
        Ok(hash.and_then(|hash| self.packer.remote_index.location(hash)))
    }

    fn move_tops(&mut self, old: &Placement) -> Result<Placement> {
        let (mut tops, mut packs) = (Vec::new(), PackSet::new());
        for top in &old.tops {
            tops.push(self.move_page(&self.fetcher.top_page(top)?, top.location, &mut packs)?);
        }
        Ok(Placement { tops, packs: packs.into_iter().collect() })
    }

    /// Packs a page again if it or anything below it has moved. Adds the packs that it then needs to `packs`.
    fn move_page(&mut self, page: &LocatedPage, old: Location, packs: &mut PackSet) -> Result<TopPage> {
        let mut slots = Vec::new();
        for child in page.children() {
            slots.push(match child {
                None => Vec::new(),
                Some((object, locations)) if page.page.level > 0 => {
                    let (location, below) = self.move_page_below(page, &object, locations)?;
                    packs.extend(&*below);
                    vec![location]
                }
                Some((object, locations)) => self.member_locations(&object, locations, packs)?,
            });
        }
        packs.extend(slots.iter().flatten().map(|location| location.0.pack));
        let table = LocationTable { page: page.object.hash, slots };
        let moved = match table.slots == page.slots && self.all_stay(&[old]) {
            true => TopPage { location: old, page: page.page.bytes().into(), location_table: to_bytes(&table) },
            false => self.packer.add_page(&page.page, &table)?,
        };
        packs.insert(moved.location.0.pack);
        Ok(moved)
    }

    fn move_page_below(
        &mut self,
        parent: &LocatedPage,
        object: &Object,
        locations: &[Location],
    ) -> Result<(Location, Rc<PackSet>)> {
        let old = self.fetcher.only(object, locations)?;
        if let Some(moved) = self.pages.get(&old) {
            return Ok(moved.clone());
        }
        let mut packs = PackSet::new();
        let location = self.move_page(&self.page_below(parent, object, locations)?, old, &mut packs)?.location;
        Ok(self.pages.entry(old).or_insert((location, packs.into())).clone())
    }

    /// Where a member is, after [`Self::move_members`]. Adds the packs of its chunks to `packs`.
    fn member_locations(&self, object: &Object, old: &[Location], packs: &mut PackSet) -> Result<Vec<Location>> {
        let index = &self.packer.remote_index;
        match self.maps.get(old) {
            Some(MovedMap::Packed(map)) => {
                packs.extend(&map.chunk_packs);
                map.pieces.iter().map(|piece| index.packed(piece)).collect()
            }
            Some(MovedMap::Unchanged(chunk_packs)) => {
                packs.extend(chunk_packs);
                Ok(old.into())
            }
            None if !object.is_chunked() && self.all_stay(old) => Ok(old.into()),
            None => Ok(vec![index.packed(&object.hash)?]),
        }
    }
}
