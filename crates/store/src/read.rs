//! Reading objects, with every frame checked.

use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blake3::Hash;
use collectionfs_common::error::{Error, IoContext, Result, cause, may_pass};
use collectionfs_common::text::show_path;

use super::chunk::{ChunkList, list_hash};
use super::folder::PACKS;
use super::frame::{FrameHeader, FrameKind};
use super::index::Frame;
use super::object::{Object, Prefix};
use super::open::Store;
use super::pack::{Pack, PackStage};
use super::page::{MAX_PAGE_SIZE, Page};

/// No object needs more levels of chunk lists.
const MAX_LEVELS: u8 = 6;

/// Whether what is read is kept for the next reader.
#[derive(Clone, Copy, PartialEq)]
pub enum Caching {
    Keep,
    /// Keep nothing: for a long pass, which would only push out what readers need.
    Bypass,
    /// For an object that is read whole: keep its frame for the other objects in it, unless this one is most of it.
    KeepFrame,
}

/// A range of a buffer that others may be reading too, such as one object of a decoded frame.
pub struct SharedBytes(Arc<Vec<u8>>, Range<usize>);

impl From<&[u8]> for SharedBytes {
    fn from(bytes: &[u8]) -> Self {
        Self(Arc::new(bytes.to_vec()), 0..bytes.len())
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

/// A part of a chunked object.
pub(super) enum Part {
    List(Hash),
    /// A chunk, with its offset in the object.
    Chunk(u64, Object),
}

impl Part {
    /// What the index knows the part by.
    pub(super) fn prefix(&self) -> Prefix {
        let (Self::List(hash) | Self::Chunk(_, Object { hash, .. })) = self;
        Prefix::of(hash)
    }
}

impl Store {
    /// Up to `size` bytes from `offset`, in `buffer`.
    pub fn read<'a>(&self, object: &Object, offset: u64, size: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        buffer.clear();
        let wanted = offset..object.len.min(offset.saturating_add(size as u64));
        match self.supplier.as_ref().filter(|_| !wanted.is_empty()) {
            Some((supplier, _)) => supplier.read(object, wanted, buffer)?,
            None => self.read_in_place(object, offset, size, |piece| buffer.extend_from_slice(&piece))?,
        }
        Ok(buffer)
    }

    /// Gives the same bytes as [`Store::read`], piece by piece and with no copy. The store must have no supplier.
    pub fn read_in_place(
        &self,
        object: &Object,
        offset: u64,
        size: usize,
        mut each: impl FnMut(SharedBytes),
    ) -> Result<()> {
        let wanted = offset..object.len.min(offset.saturating_add(size as u64));
        self.parts(object, &wanted, &mut |part| {
            if let Part::Chunk(start, chunk) = part {
                let (from, to) = (wanted.start.saturating_sub(start), chunk.len.min(wanted.end - start));
                let caching = if to - from == chunk.len { Caching::KeepFrame } else { Caching::Keep };
                let SharedBytes(frame, whole) = self.chunk_bytes(&chunk, caching)?;
                each(SharedBytes(frame, whole.start + from as usize..whole.start + to as usize));
            }
            Ok(())
        })
    }

    /// Loads a page from the cache, the packs or the supplier.
    pub fn page(&self, object: &Object, caching: Caching) -> Result<Arc<Page>> {
        if let Some(page) = self.pages.get(&object.hash) {
            return Ok(page);
        }
        let page = Arc::new(match &self.supplier {
            Some((supplier, tag)) => supplier.page(object)?.supplied_by(*tag),
            None => self.local_page(object)?,
        });
        if caching == Caching::Keep {
            self.pages.insert(object.hash, page.clone());
        }
        Ok(page)
    }

    fn local_page(&self, object: &Object) -> Result<Page> {
        let mut bytes = Vec::new();
        if !object.is_chunked() {
            bytes.extend_from_slice(&self.chunk_bytes(object, Caching::Bypass)?);
        } else if object.len <= MAX_PAGE_SIZE {
            self.read(object, 0, usize::MAX, &mut bytes)?;
        }
        Page::decode(bytes).ok_or_else(|| self.damaged(&object.hash, "it is no page"))
    }

    /// Whether all of an object is there, as far as is known without reading it. Putting its bytes again repairs it.
    pub fn is_sound(&self, object: &Object) -> bool {
        let mut sound = true;
        let walked = self.parts(object, &(0..object.len), &mut |part| {
            sound &= self.has_sound_frame(part.prefix());
            Ok(())
        });
        self.is_supplied() || sound && walked.is_ok()
    }

    pub(super) fn has_sound_frame(&self, prefix: Prefix) -> bool {
        if !self.has_seen_damage.load(Ordering::Relaxed) && self.index.contains(prefix) {
            return true;
        }
        loop {
            let changes = self.index.changes.load(Ordering::SeqCst);
            if self.frames_with(prefix).first().is_some_and(|frame| !frame.is_damaged()) {
                return true;
            } else if !self.has_changed_since(changes).unwrap_or(false) {
                return false;
            }
        }
    }

    /// After an object was not found: whether another process, or a trailer that had not been read, may have it after
    /// all. The next search uses the saved index if there are new packs, and all trailers if there are none.
    fn has_changed_since(&self, changes: u64) -> Result<bool> {
        self.find_packs()?;
        if self.index.changes.load(Ordering::SeqCst) == changes {
            self.load_all_packs()?;
        }
        Ok(self.index.changes.load(Ordering::SeqCst) != changes)
    }

    /// Gives the lists and chunks that cover a range of an object. A small object is its own one chunk.
    pub(super) fn parts(
        &self,
        object: &Object,
        range: &Range<u64>,
        each: &mut dyn FnMut(Part) -> Result<()>,
    ) -> Result<()> {
        match object.is_chunked() {
            _ if range.is_empty() => Ok(()),
            true => self.parts_below(Object { hash: list_hash(object), ..*object }, 0, MAX_LEVELS, range, each),
            false => each(Part::Chunk(0, *object)),
        }
    }

    /// [`Store::parts`] for one list, which covers the object from `start` and must have a level less than `below`.
    fn parts_below(
        &self,
        list: Object,
        mut start: u64,
        below: u8,
        range: &Range<u64>,
        each: &mut dyn FnMut(Part) -> Result<()>,
    ) -> Result<()> {
        each(Part::List(list.hash))?;
        let bytes = self.object_bytes(&list.hash, Caching::Keep)?;
        let decoded = ChunkList::decode(&bytes, list.len, below);
        let decoded = decoded.ok_or_else(|| self.damaged(&list.hash, "it is no list of chunks"))?;
        for entry in decoded.entries() {
            match decoded.level {
                _ if start >= range.end => break,
                _ if start + entry.len <= range.start => {}
                0 => each(Part::Chunk(start, entry))?,
                level => self.parts_below(entry, start, level, range, each)?,
            }
            start += entry.len;
        }
        Ok(())
    }

    /// The bytes of an object that is not chunked, with their length checked.
    fn chunk_bytes(&self, object: &Object, caching: Caching) -> Result<SharedBytes> {
        let bytes = self.object_bytes(&object.hash, caching)?;
        if bytes.len() as u64 == object.len {
            Ok(bytes)
        } else {
            Err(self.damaged(&object.hash, "its length is wrong"))
        }
    }

    /// The bytes stored under a hash, from the first copy that can be read. So a repair needs only to add a copy.
    fn object_bytes(&self, hash: &Hash, caching: Caching) -> Result<SharedBytes> {
        loop {
            let (changes, mut failure) = (self.index.changes.load(Ordering::SeqCst), None);
            for frame in self.frames_with(Prefix::of(hash)) {
                match self.object_bytes_in(&frame, hash, caching) {
                    Ok(Some(object_bytes)) => return Ok(object_bytes),
                    Ok(None) => {}
                    Err(error) if may_pass(&error) => {
                        return Err(error).cannot("read from the store", self.directory());
                    }
                    Err(error) => failure = Some((frame, error)),
                }
            }
            // Compaction, here or in another process, may have moved the object.
            if self.has_changed_since(changes)? {
                continue;
            }
            self.has_seen_damage.store(true, Ordering::Relaxed);
            return Err(match failure {
                Some((frame, error)) => self.damaged(hash, &self.explain(&frame, &error)).caused_by(error),
                None => self.damaged(hash, "no pack has it"),
            });
        }
    }

    /// `None` if the frame only has another object with the same prefix.
    fn object_bytes_in(&self, frame: &Frame, hash: &Hash, caching: Caching) -> io::Result<Option<SharedBytes>> {
        let header = self.header(frame)?;
        let Some(range) = header.find(hash) else { return Ok(None) };
        let read = || self.read_payload(frame, &header).map(Arc::new);
        let payload = match caching {
            Caching::Bypass => read()?,
            Caching::KeepFrame if range.len() > header.decoded_len() / 2 => {
                self.payloads.get(&frame.number).map_or_else(read, Ok)?
            }
            Caching::Keep | Caching::KeepFrame => self.payloads.get_or_insert_with(&frame.number, read)?,
        };
        // `verify` may have found wrong bytes under a right checksum.
        if frame.is_damaged() && header.kind == FrameKind::Content && blake3::hash(&payload[range.clone()]) != *hash {
            return Err(io::Error::other("an object's hash is wrong"));
        }
        Ok(Some(SharedBytes(payload, range)))
    }

    pub(super) fn header(&self, frame: &Frame) -> io::Result<Arc<FrameHeader>> {
        self.headers.get_or_insert_with(&frame.number, || self.read_header(frame).map(Arc::new))
    }

    /// Reads a whole frame from the disk, past every cache.
    pub(super) fn read_frame(&self, frame: &Frame) -> io::Result<(FrameHeader, Vec<u8>)> {
        let header = self.read_header(frame)?;
        self.read_payload(frame, &header).map(|payload| (header, payload))
    }

    fn read_header(&self, frame: &Frame) -> io::Result<FrameHeader> {
        let read =
            |file: Arc<_>| FrameHeader::read(&file, &frame.pack.name.mark(), frame.header_offset, Some(frame.objects));
        self.open_pack(&frame.pack).and_then(read).inspect_err(|error| self.note_failure(frame, error))
    }

    fn read_payload(&self, frame: &Frame, header: &FrameHeader) -> io::Result<Vec<u8>> {
        let read = self.open_pack(&frame.pack).and_then(|file| header.read_payload(&file));
        read.inspect_err(|error| self.note_failure(frame, error))
    }

    /// Marks a frame as damaged, unless the failure may pass or its pack has been removed.
    pub(super) fn note_failure(&self, frame: &Frame, error: &io::Error) {
        if !may_pass(error) && !self.is_removed(&frame.pack) {
            log::debug!("damage {}", self.explain(frame, error));
            frame.damaged.store(true, Ordering::Relaxed);
            self.has_seen_damage.store(true, Ordering::Relaxed);
        }
    }

    /// Whether this process or another has removed a pack.
    pub(super) fn is_removed(&self, pack: &Pack) -> bool {
        match pack.stage() {
            PackStage::Synced => !self.folder.file(PACKS, &pack.name.file_name()).try_exists().unwrap_or(true),
            stage => stage == PackStage::Removed,
        }
    }

    /// Says in which pack a frame failed, and why.
    pub(super) fn explain(&self, frame: &Frame, error: &io::Error) -> String {
        let cause = if error.kind() == io::ErrorKind::UnexpectedEof { "it is cut short".into() } else { cause(error) };
        format!("in {PACKS}/{}: {cause}", frame.pack.name.file_name())
    }

    /// The error for something that the store should have, but has not.
    pub fn lacks(&self, what: &str) -> Error {
        let store = show_path(self.directory());
        Error::damage(format!("the store {store} is damaged: it lacks {what}; `collectionfs verify` tells more"))
    }

    pub(super) fn damaged(&self, hash: &Hash, cause: &str) -> Error {
        Error::damage(format!(
            "the object {hash} in the store {} is damaged: {cause}; \
             `collectionfs refresh` repairs it if the source still has the bytes",
            show_path(self.directory()),
        ))
    }
}
