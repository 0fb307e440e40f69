//! Packing what a remote lacks.

use std::collections::{BTreeSet, HashSet};
use std::sync::mpsc::SyncSender;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_store::{FULL_FRAME, FrameKind, MAX_CHUNK_SIZE, OpenFrame, PackName, Page};

use super::format::{ChunkMap, FramePlace, Location, LocationTable, PackIndex, ShortHash, TopPage, short, to_bytes};
use super::remote_index::RemoteIndex;

/// The first packs of a push are small, since some servers answer any range with the whole file. Later ones are
/// larger, so that the list of packs in the root stays short.
const FIRST_PACK_SIZE: usize = 4 << 20;
const LATER_PACK_SIZE: usize = 32 << 20;
const MAX_FIRST_PACKS: usize = 256;

/// A pack in memory, with its index.
pub struct FullPack {
    pub name: PackName,
    pub bytes: Vec<u8>,
    pub index: PackIndex,
}

/// A chunk map that has been packed.
#[derive(Clone)]
pub struct PackedMap {
    /// The hashes of the map's pieces.
    pub pieces: Vec<Hash>,
    /// The packs that its chunks are in.
    pub chunk_packs: BTreeSet<PackName>,
}

/// What indexes know a location table by. The table names its page and the locations below that, so a remote that has
/// the table has all of those.
pub fn location_table_hash(location_table: &[u8]) -> Hash {
    blake3::derive_key("collectionfs remote 1 guide", location_table).into()
}

/// Gathers the objects that a remote lacks into frames and packs, and queues each full pack for upload.
pub struct Packer {
    pub remote_index: RemoteIndex,
    uploads: SyncSender<FullPack>,
    /// Small members wait here until there are enough for a frame.
    frame: OpenFrame,
    /// The objects in `frame`.
    in_frame: HashSet<ShortHash>,
    /// The pack that is being filled.
    pack: Option<FullPack>,
    packs_sent: usize,
}

impl Packer {
    pub fn new(remote_index: RemoteIndex, uploads: SyncSender<FullPack>) -> Self {
        let (frame, in_frame, pack, packs_sent) = Default::default();
        Self { remote_index, uploads, frame, in_frame, pack, packs_sent }
    }

    /// Whether an object is neither in the remote nor packed yet.
    pub fn lacks(&self, hash: &Hash) -> bool {
        self.remote_index.location(&short(hash)).is_none() && !self.in_frame.contains(&short(hash))
    }

    /// Packs an object, unless the remote has it. The object's location is known after [`Packer::finish_pack`].
    pub fn add(&mut self, hash: Hash, bytes: &[u8]) -> Result<()> {
        if !self.lacks(&hash) {
            return Ok(());
        } else if bytes.len() >= FULL_FRAME {
            return self.add_together(FrameKind::Content, &[(hash, bytes)]);
        }
        self.frame.add(hash, bytes);
        self.in_frame.insert(short(&hash));
        if self.frame.is_full() { self.flush() } else { Ok(()) }
    }

    /// Packs a chunk of a large member, unless the remote has it.
    pub fn add_chunk(&mut self, chunk: &[u8]) -> Result<Location> {
        let hash = blake3::hash(chunk);
        self.add_together(FrameKind::Content, &[(hash, chunk)])?;
        self.remote_index.packed(&hash)
    }

    pub fn add_map(&mut self, map: &ChunkMap) -> Result<PackedMap> {
        let add = |piece: &[u8]| self.add(blake3::hash(piece), piece).map(|()| blake3::hash(piece));
        let pieces = to_bytes(map).chunks(MAX_CHUNK_SIZE).map(add).collect::<Result<_>>()?;
        Ok(PackedMap { pieces, chunk_packs: map.chunks.iter().map(|(_, location)| location.0.pack).collect() })
    }

    /// Packs a page with its location table, unless the remote has that pair.
    pub fn add_page(&mut self, page: &Page, table: &LocationTable) -> Result<TopPage> {
        let location_table = to_bytes(table);
        if page.bytes().len() + location_table.len() > MAX_CHUNK_SIZE {
            return Err(Error::other("its paths are too long, or its members too large, for a remote's pages"));
        }
        let hash = location_table_hash(&location_table);
        self.add_together(FrameKind::Structure, &[(table.page, page.bytes()), (hash, &location_table)])?;
        let location = Location(self.remote_index.packed(&hash)?.0, 0);
        Ok(TopPage { location, page: page.bytes().into(), location_table })
    }

    /// Puts some objects in a frame of their own, unless the remote has the last of them.
    fn add_together(&mut self, kind: FrameKind, objects: &[(Hash, &[u8])]) -> Result<()> {
        if objects.last().is_none_or(|(hash, _)| self.remote_index.location(&short(hash)).is_some()) {
            return Ok(());
        }
        let mut frame = OpenFrame::default();
        objects.iter().for_each(|(hash, bytes)| frame.add(*hash, bytes));
        self.write(frame, kind)
    }

    /// Queues all that was added for upload. Call it between members and pages, so that a listing fetches no member.
    pub fn finish_pack(&mut self) -> Result<()> {
        self.flush()?;
        self.send_pack()
    }

    /// Closes the frame of small members.
    fn flush(&mut self) -> Result<()> {
        let frame = std::mem::take(&mut self.frame);
        if std::mem::take(&mut self.in_frame).is_empty() { Ok(()) } else { self.write(frame, FrameKind::Content) }
    }

    fn write(&mut self, frame: OpenFrame, kind: FrameKind) -> Result<()> {
        let failure = |error| Error::other("cannot make a pack").caused_by(error);
        let (mut header, payload) = frame.close(kind).map_err(failure)?;
        let pack = match &mut self.pack {
            Some(pack) => pack,
            none => none.insert(FullPack {
                name: PackName::random().map_err(failure)?,
                bytes: Vec::new(),
                index: PackIndex::default(),
            }),
        };
        let (offset, hashes) = (pack.bytes.len() as u64, header.hashes().map(short).collect::<Vec<_>>());
        header.payload_offset = offset;
        pack.bytes.extend(payload);
        header.encode(&pack.name.mark(), &mut pack.bytes);
        self.remote_index.add(
            FramePlace { pack: pack.name, offset, payload_len: header.payload_len, objects: hashes.len() as u16 },
            &hashes,
        );
        pack.index.frames.push((offset, header.payload_len, hashes));
        let full = if self.packs_sent < MAX_FIRST_PACKS { FIRST_PACK_SIZE } else { LATER_PACK_SIZE };
        if pack.bytes.len() >= full { self.send_pack() } else { Ok(()) }
    }

    /// Queues the pack that is being filled for upload.
    fn send_pack(&mut self) -> Result<()> {
        let Some(mut pack) = self.pack.take() else { return Ok(()) };
        (pack.index.size, self.packs_sent) = (pack.bytes.len() as u64, self.packs_sent + 1);
        self.uploads.send(pack).map_err(|_| Error::other("the uploads have stopped"))
    }
}
