//! Turning a snapshot into packs: its members' bytes first, and then its pages with their location tables.

use std::collections::{BTreeSet, HashMap, HashSet};

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_common::text::show;
use collectionfs_store::{Caching, Cutter, MAX_CHUNK_SIZE, Object, PackName, Page, Store};

use super::blocks::{self, BLOCK};
use super::format::{ChunkMap, Location, LocationTable, Placement, ShortHash, TopPage, short, to_bytes};
use super::packer::{PackedMap, Packer, location_table_hash};
use super::remote_index::RemoteIndex;
use crate::capture::Progress;
use crate::snapshot::{Document, DocumentReader, Snapshot};

/// The map of each chunked object, by that object's hash.
pub type PackedMaps = HashMap<Hash, PackedMap>;

/// Hands the objects of one snapshot to a packer.
struct Exporter {
    packer: Packer,
    maps: PackedMaps,
    /// The packs that the pages packed so far are in, or lead to.
    needed: BTreeSet<PackName>,
}

/// Packs what the remote lacks. The bytes come from `snapshot`, and the pages from its `portable` copy.
pub fn export(
    snapshot: &Snapshot,
    portable: &Snapshot,
    packer: Packer,
    progress: &Progress,
) -> Result<(Placement, PackedMaps)> {
    let (pages, mut tops) = (portable.store(), portable.outline()?.top_pages());
    tops.dedup();
    let mut exporter = Exporter { packer, maps: HashMap::new(), needed: BTreeSet::new() };
    exporter.packer.remote_index.gather(|_| {
        from_leaves(pages, &tops, |_, leaf, hashes| {
            hashes.extend(leaf.slots().filter_map(|slot| Some(short(&slot.object?.hash))));
            Ok(())
        })
    })?;
    progress.begin(snapshot.size().0);
    let mut buffer = Vec::new();
    for member in snapshot.members() {
        let member = member?;
        progress.advance()?;
        exporter.content(snapshot, &member.document, &mut buffer).map_err(|error| error.at(show(member.path())))?;
    }
    exporter.packer.finish_pack()?;

    exporter.packer.remote_index.gather(|index| {
        from_leaves(pages, &tops, |object, leaf, hashes| {
            let table = LocationTable { page: object.hash, slots: member_locations(leaf, &exporter.maps, index)? };
            hashes.extend([short(&object.hash), short(&location_table_hash(&to_bytes(&table)))]);
            Ok(())
        })
    })?;
    let tops = tops.iter().map(|top| exporter.page(pages, top)).collect::<Result<_>>()?;
    exporter.packer.finish_pack()?;
    exporter.needed.extend(exporter.maps.values().flat_map(|map| &map.chunk_packs));
    Ok((Placement { tops, packs: exporter.needed.into_iter().collect() }, exporter.maps))
}

/// The hashes that `add` gives for the leaves below these pages.
fn from_leaves(
    pages: &Store,
    tops: &[Object],
    add: impl Fn(&Object, &Page, &mut HashSet<ShortHash>) -> Result<()>,
) -> Result<HashSet<ShortHash>> {
    let (mut pending, mut hashes) = (tops.to_vec(), HashSet::new());
    while let Some(object) = pending.pop() {
        let page = pages.page(&object, Caching::Bypass)?;
        match page.level {
            0 => add(&object, &page, &mut hashes)?,
            _ => pending.extend(page.slots().filter_map(|slot| slot.object)),
        }
    }
    Ok(hashes)
}

/// The slots of a leaf's location table.
fn member_locations(leaf: &Page, maps: &PackedMaps, index: &RemoteIndex) -> Result<Vec<Vec<Location>>> {
    let locations = |object: Object| {
        let hashes = maps.get(&object.hash).map_or(std::slice::from_ref(&object.hash), |map| &map.pieces);
        hashes.iter().map(|hash| index.packed(hash)).collect()
    };
    leaf.slots().map(|slot| slot.object.filter(|object| object.len > 0).map_or(Ok(Vec::new()), locations)).collect()
}

impl Exporter {
    /// Packs a member's bytes, and checks them against their hash on the way.
    fn content(&mut self, snapshot: &Snapshot, document: &Document, buffer: &mut Vec<u8>) -> Result<()> {
        let object = Object { hash: *document.content.hash(), len: document.content.len() };
        let is_wrong = || snapshot.store().lacks("the right bytes of this member");
        if object.is_chunked() && !self.maps.contains_key(&object.hash) {
            let map = self.chunks(DocumentReader::new(snapshot.store().clone(), document.clone()))?;
            (blocks::hash_of(&map.blocks) == Some(object.hash)).then_some(()).ok_or_else(is_wrong)?;
            self.maps.insert(object.hash, self.packer.add_map(&map)?);
        } else if !object.is_chunked() && object.len > 0 && self.packer.lacks(&object.hash) {
            let bytes = document.read(snapshot.store(), 0, MAX_CHUNK_SIZE, buffer)?;
            (Object::of(bytes) == object).then_some(()).ok_or_else(is_wrong)?;
            self.packer.add(object.hash, bytes)?;
        }
        Ok(())
    }

    /// Cuts a large member into chunks, packs those, and returns their map.
    fn chunks(&mut self, reader: DocumentReader) -> Result<ChunkMap> {
        let (mut cutter, mut map) = (Cutter::new(reader), ChunkMap { chunks: Vec::new(), blocks: Vec::new() });
        let (mut end, mut unhashed) = (0, Vec::new());
        while let Some(chunk) = cutter.next_chunk()? {
            end += chunk.len() as u64;
            map.chunks.push((end, self.packer.add_chunk(chunk)?));
            unhashed.extend_from_slice(chunk);
            let whole = unhashed.len() - unhashed.len() % BLOCK as usize;
            map.add_blocks(&unhashed[..whole]);
            unhashed.drain(..whole);
        }
        map.add_blocks(&unhashed);
        Ok(map)
    }

    /// Packs a page after all that is below it.
    fn page(&mut self, pages: &Store, object: &Object) -> Result<TopPage> {
        let page = pages.page(object, Caching::Bypass)?;
        let slots = match page.level {
            0 => member_locations(&page, &self.maps, &self.packer.remote_index)?,
            _ => {
                page.links().map(|(link, _)| Ok(vec![self.page(pages, &link.page)?.location])).collect::<Result<_>>()?
            }
        };
        self.needed.extend(slots.iter().flatten().map(|location| location.0.pack));
        let packed = self.packer.add_page(&page, &LocationTable { page: object.hash, slots })?;
        self.needed.insert(packed.location.0.pack);
        Ok(packed)
    }
}

impl ChunkMap {
    fn add_blocks(&mut self, bytes: &[u8]) {
        bytes
            .chunks(BLOCK as usize)
            .for_each(|block| self.blocks.push(blocks::value_of(self.blocks.len() as u64, block)));
    }
}
