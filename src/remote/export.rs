//! Turning a snapshot into packs and a root: its members' bytes first, and then its pages with their location tables.

use std::collections::HashMap;

use blake3::Hash;
use collectionfs_common::error::{Error, Result, from_reader};
use collectionfs_common::text::show;
use collectionfs_store::{Caching, Cutter, FrameKind, MAX_CHUNK_SIZE, Object, Store};

use super::blocks::{self, BLOCK};
use super::format::{ChunkMap, Location, LocationTable, PushedRoot, TopPage, to_bytes};
use super::packer::Packer;
use crate::capture::Progress;
use crate::snapshot::{Document, DocumentReader, Snapshot};

/// Hands the objects of one snapshot to a packer.
struct Exporter {
    packer: Packer,
    /// The hashes of the pieces of each chunked object's map.
    maps: HashMap<Hash, Vec<Hash>>,
}

/// Packs and sends what the remote lacks, and returns the root. That must not be written until all packs have
/// arrived. The bytes come from `snapshot`, and the pages from its `portable` copy.
pub fn export(snapshot: &Snapshot, portable: &Snapshot, packer: Packer, progress: &Progress) -> Result<PushedRoot> {
    let mut exporter = Exporter { packer, maps: HashMap::new() };
    progress.begin(snapshot.size().0);
    let mut buffer = Vec::new();
    for member in snapshot.members() {
        let member = member?;
        progress.advance()?;
        exporter.content(snapshot, &member.document, &mut buffer).map_err(|error| error.at(show(member.path())))?;
    }
    // Pages get packs of their own, so that a listing fetches no member.
    exporter.packer.flush()?;
    exporter.packer.send_pack()?;
    let outline = portable.outline()?;
    let mut pages = outline.top_pages();
    pages.dedup();
    let tops = pages.iter().map(|top| exporter.page(portable.store(), top)).collect::<Result<_>>()?;
    exporter.packer.send_pack()?;
    Ok(PushedRoot { outline, tops, packs: exporter.packer.needed.into_iter().collect() })
}

impl Exporter {
    /// Packs a member's bytes, and checks them against their hash on the way.
    fn content(&mut self, snapshot: &Snapshot, document: &Document, buffer: &mut Vec<u8>) -> Result<()> {
        let object = Object { hash: *document.content.hash(), len: document.content.len() };
        let is_wrong = || snapshot.store().lacks("the right bytes of this member");
        if object.is_chunked() && !self.maps.contains_key(&object.hash) {
            let map = self.chunks(DocumentReader::new(snapshot.store().clone(), document.clone()))?;
            (blocks::hash_of(&map.blocks) == Some(object.hash)).then_some(()).ok_or_else(is_wrong)?;
            let (bytes, mut pieces) = (to_bytes(&map), Vec::new());
            for piece in bytes.chunks(MAX_CHUNK_SIZE) {
                pieces.push(blake3::hash(piece));
                self.packer.add(blake3::hash(piece), piece)?;
            }
            self.maps.insert(object.hash, pieces);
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
        while let Some(chunk) = cutter.next_chunk().map_err(from_reader)? {
            let hash = blake3::hash(chunk);
            self.packer.add_together(FrameKind::Content, &[(hash, chunk)])?;
            end += chunk.len() as u64;
            map.chunks.push((end, self.packer.location(&hash)?));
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
        let mut location_table = LocationTable { page: object.hash, slots: Vec::new() };
        for below in page.slots().map(|slot| slot.object.filter(|object| object.len > 0)) {
            location_table.slots.push(match below {
                None => Vec::new(),
                Some(lower) if page.level > 0 => vec![self.page(pages, &lower)?.location],
                Some(content) => {
                    let hashes =
                        self.maps.get(&content.hash).map_or(std::slice::from_ref(&content.hash), Vec::as_slice);
                    hashes.iter().map(|hash| self.packer.location(hash)).collect::<Result<_>>()?
                }
            });
        }
        let location_table = to_bytes(&location_table);
        if page.bytes().len() + location_table.len() > MAX_CHUNK_SIZE {
            return Err(Error::other("its paths are too long, or its members too large, for a remote's pages"));
        }
        // A location table names its page and the locations below it, so a remote that has the location table has all of those.
        let location_table_hash = blake3::derive_key("collectionfs remote 1 guide", &location_table).into();
        self.packer.add_together(
            FrameKind::Structure,
            &[(object.hash, page.bytes()), (location_table_hash, &location_table)],
        )?;
        Ok(TopPage {
            location: Location(self.packer.location(&location_table_hash)?.0, 0),
            page: page.bytes().into(),
            location_table,
        })
    }
}

impl ChunkMap {
    fn add_blocks(&mut self, bytes: &[u8]) {
        bytes
            .chunks(BLOCK as usize)
            .for_each(|block| self.blocks.push(blocks::value_of(self.blocks.len() as u64, block)));
    }
}
