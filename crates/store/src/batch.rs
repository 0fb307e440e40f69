//! Adding objects: many at once, from many threads, all or none.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ThreadId;

use blake3::Hash;
use collectionfs_common::error::{IoContext, Result};
use parking_lot::Mutex;
use tempfile::TempPath;

use super::chunk::{ChunkList, Cutter, MAX_ENTRIES, list_hash};
use super::frame::{FULL_FRAME, FrameHeader, FrameKind, OpenFrame};
use super::object::{MAX_CHUNK_SIZE, Object, Prefix};
use super::open::Store;
use super::pack::{Pack, PackStage, PackWriter};
use super::pack_name::PackName;
use super::session::PackGuard;

/// Objects that are added together. They stay in the store while the batch lives, so give them a guard before it is
/// dropped. Dropping a batch removes what it has not committed. After a failure it must only be dropped.
pub struct Batch {
    pub(super) store: Arc<Store>,
    min_free: u64,
    /// Each thread fills a frame of its own, so that members that are read in turn lie together.
    open_frames: Mutex<HashMap<ThreadId, OpenFrame>>,
    /// The objects that are on their way to a pack, and so not in the index yet.
    unwritten: Mutex<HashSet<Hash>>,
    /// The pack that is being written for each [`FrameKind`].
    writers: [Mutex<Option<PackWriter>>; 2],
    /// The packs that the batch wrote, and those in which it found an object.
    packs: Mutex<HashMap<PackName, (Arc<Pack>, PackGuard)>>,
    /// A table has been finished since the last commit.
    has_table: AtomicBool,
}

impl Store {
    /// Starts a batch that fails rather than leave less than `min_free` on the disk.
    pub fn batch(self: &Arc<Self>, min_free: u64) -> Batch {
        // If the packs of other processes cannot be listed, the worst is that some bytes are stored twice.
        let _ = self.find_packs().and_then(|()| self.read_damage_list());
        let (open_frames, unwritten, writers, packs, has_table) = Default::default();
        Batch { store: self.clone(), min_free, open_frames, unwritten, writers, packs, has_table }
    }
}

impl Batch {
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Adds an object, which can be read after the next [`Batch::flush`].
    pub fn put(&self, bytes: &[u8]) -> Result<Object> {
        self.put_as(FrameKind::Content, bytes)
    }

    /// Whether an object that is not chunked is in the store already. If so, it stays as if it had been put.
    pub fn has(&self, object: &Object) -> bool {
        !object.is_chunked() && self.rely_on(&object.hash)
    }

    pub(super) fn put_as(&self, kind: FrameKind, bytes: &[u8]) -> Result<Object> {
        if bytes.len() > MAX_CHUNK_SIZE {
            return self.put_chunks(kind, bytes);
        }
        let object = Object::of(bytes);
        self.put_under_hash(object.hash, kind, bytes).map(|()| object)
    }

    /// Puts a stream that is longer than [`MAX_CHUNK_SIZE`]. A failure to read it
    /// leaves the batch usable.
    pub fn put_large(&self, reader: impl Read) -> Result<Object> {
        self.put_chunks(FrameKind::Content, reader)
    }

    fn put_chunks(&self, kind: FrameKind, reader: impl Read) -> Result<Object> {
        let (mut cutter, mut chunks) = (Cutter::new(reader), Vec::new());
        while let Some(chunk) = cutter.next_chunk()? {
            chunks.push(self.put_as(kind, chunk)?);
        }
        self.put_lists(cutter.whole(), chunks)
    }

    /// Puts a large file by sharing its blocks. `None` if the file system cannot.
    pub fn put_reflink(&self, source: &File) -> Result<Option<Object>> {
        let name = PackName::random().cannot("name a pack of", self.store.directory())?;
        let (file, path) = (self.store.folder.create(&name.file_name())?, self.temporary(name)?);
        if rustix::fs::ioctl_ficlone(&file, source).is_err() {
            return Ok(None);
        }
        let len = file.metadata().cannot("read", self.store.directory())?.len();
        // The source may have shrunk since its size was taken.
        (len > MAX_CHUNK_SIZE as u64).then(|| self.make_pack_of_file(name, file, path, len)).transpose()
    }

    /// Puts the first `len` bytes of a file that lies in the store, by making a pack of that very
    /// file. Bytes are appended to it, and it can then be removed. `None` if it cannot be linked.
    pub fn put_in_place(&self, source: &Path, len: u64) -> Result<Option<Object>> {
        let name = PackName::random().cannot("name a pack of", self.store.directory())?;
        let path = self.temporary(name)?;
        if std::fs::hard_link(source, &path).is_err() {
            return Ok(None);
        }
        let file =
            File::options().read(true).write(true).open(&path).cannot("open a pack of", self.store.directory())?;
        self.make_pack_of_file(name, file, path, len).map(Some)
    }

    /// The path of a new pack in `tmp/`. Dropping it removes the file.
    fn temporary(&self, name: PackName) -> Result<TempPath> {
        let path = self.store.folder.own_file(&name.file_name());
        TempPath::try_from_path(path).cannot("write to the store", self.store.directory())
    }

    /// Makes a pack of a file that starts with a large object, by appending a header for each new chunk.
    fn make_pack_of_file(&self, name: PackName, file: File, mut path: TempPath, len: u64) -> Result<Object> {
        let directory = self.store.directory();
        let (mut cutter, mut chunks, mut offset) = (Cutter::new((&file).take(len)), Vec::new(), 0);
        let (mut new, mut seen) = (Vec::new(), HashSet::new());
        while let Some(bytes) = cutter.next_chunk().cannot("read a pack of", directory)? {
            let chunk = Object::of(bytes);
            if seen.insert(chunk.hash) && !self.rely_on(&chunk.hash) {
                new.push(FrameHeader::in_place(offset, chunk.hash, bytes));
            }
            chunks.push(chunk);
            offset += chunk.len;
        }
        let whole = cutter.whole();
        if new.iter().map(|header| u64::from(header.payload_len)).sum::<u64>() <= len / 2 {
            // The store has most of the chunks already. Keeping the file would hold all its blocks for the sake of a
            // few.
            for header in new {
                let mut bytes = vec![0; header.payload_len as usize];
                file.read_exact_at(&mut bytes, header.payload_offset).cannot("read a pack of", directory)?;
                self.put(&bytes)?;
            }
        } else {
            let size = file.metadata().cannot("read a pack of", directory)?.len();
            let mut writer = self.register_pack(PackWriter::after(name, file, size))?;
            path.disable_cleanup(true);
            new.into_iter().try_for_each(|header| self.append(&mut writer, header, None))?;
            writer.finish().cannot("write to the store", directory)?;
        }
        self.put_lists(whole, chunks)
    }

    /// Writes the chunk lists of `whole`, whose chunks are `entries`, in as many levels as it takes.
    fn put_lists(&self, whole: Object, mut entries: Vec<Object>) -> Result<Object> {
        let mut level = 0;
        while entries.len() > MAX_ENTRIES {
            let put_list = |group: &[Object]| {
                let list = self.put_as(FrameKind::Structure, &ChunkList::encode(level, group))?;
                Ok(Object { len: group.iter().map(|entry| entry.len).sum(), ..list })
            };
            entries = entries.chunks(MAX_ENTRIES).map(put_list).collect::<Result<_>>()?;
            level += 1;
        }
        self.put_under_hash(list_hash(&whole), FrameKind::Structure, &ChunkList::encode(level, &entries))
            .map(|()| whole)
    }

    /// Writes bytes under a hash, unless the store has a sound copy.
    pub(super) fn put_under_hash(&self, hash: Hash, kind: FrameKind, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() || !self.unwritten.lock().insert(hash) {
            return Ok(());
        } else if self.rely_on(&hash) {
            self.unwritten.lock().remove(&hash);
            return Ok(());
        }
        let (alone, thread) = (kind == FrameKind::Structure || bytes.len() >= FULL_FRAME, std::thread::current().id());
        let mut frame = if alone { None } else { self.open_frames.lock().remove(&thread) }.unwrap_or_default();
        frame.add(hash, bytes);
        if alone || frame.is_full() {
            return self.write(frame, kind);
        }
        self.open_frames.lock().insert(thread, frame);
        Ok(())
    }

    /// Whether the store has a sound copy, which then stays while this batch lives.
    fn rely_on(&self, hash: &Hash) -> bool {
        self.store.frames_with(Prefix::of(hash)).iter().any(|frame| {
            let has_it = || self.store.header(frame).is_ok_and(|header| header.find(hash).is_some());
            !frame.is_damaged() && has_it() && self.keep(&frame.pack)
        })
    }

    /// Keeps a pack while this batch lives. False if it is another batch's uncommitted pack, or is being removed.
    pub(super) fn keep(&self, pack: &Arc<Pack>) -> bool {
        let mut packs = self.packs.lock();
        if !packs.contains_key(&pack.name) && matches!(pack.stage(), PackStage::Unsynced | PackStage::Synced) {
            let guard = self.store.guard_pack(pack).ok().flatten();
            packs.extend(guard.map(|guard| (pack.name, (pack.clone(), guard))));
        }
        packs.contains_key(&pack.name)
    }

    /// Says whether the batch has a finished table that is not committed.
    pub(super) fn set_has_table(&self, has_table: bool) {
        let Some(session) = &self.store.session else { return };
        match (self.has_table.swap(has_table, Ordering::SeqCst), has_table) {
            (false, true) => _ = session.uncommitted_tables.fetch_add(1, Ordering::SeqCst),
            (true, false) => _ = session.uncommitted_tables.fetch_sub(1, Ordering::SeqCst),
            _ => {}
        }
    }

    fn write(&self, frame: OpenFrame, kind: FrameKind) -> Result<()> {
        let directory = self.store.directory();
        let (header, payload) = frame.close(kind).cannot("compress for", directory)?;
        let mut slot = self.writers[kind as usize].lock();
        let writer = match &mut *slot {
            Some(writer) => writer,
            none => none.insert(self.register_pack(PackWriter::new(&self.store.folder)?)?),
        };
        self.append(writer, header, Some(payload))?;
        let full = slot.take_if(|writer| writer.pack.is_full());
        full.map_or(Ok(()), PackWriter::finish).cannot("write to the store", directory)
    }

    /// Locks a new pack, and adds it to the index.
    fn register_pack(&self, writer: PackWriter) -> Result<PackWriter> {
        let guard = self.store.guard_pack(&writer.pack).inspect_err(|_| _ = writer.pack.remove(&self.store.folder))?;
        self.packs.lock().insert(writer.pack.name, (writer.pack.clone(), guard.unwrap_or_default()));
        self.store.index.add_pack(&writer.pack);
        Ok(writer)
    }

    fn append(&self, writer: &mut PackWriter, mut header: FrameHeader, payload: Option<Vec<u8>>) -> Result<()> {
        self.store.folder.check_space(payload.as_ref().map_or(0, Vec::len) as u64, self.min_free)?;
        let offset = writer.append(&mut header, payload).cannot("write to the store", self.store.directory())?;
        self.store.index.add_frame(&writer.pack, offset, &header);
        let mut unwritten = self.unwritten.lock();
        header.hashes().for_each(|hash| _ = unwritten.remove(hash));
        Ok(())
    }

    /// Makes all that was put readable. No `put` may be under way.
    pub fn flush(&self) -> Result<()> {
        let frames = std::mem::take(&mut *self.open_frames.lock());
        frames.into_values().try_for_each(|frame| self.write(frame, FrameKind::Content))
    }

    /// Lets all that was put outlive the batch. The batch can be used again. [`Store::sync`] makes the objects durable.
    pub fn commit(&self) -> Result<()> {
        self.flush()?;
        let mut writers = self.writers.iter().filter_map(|writer| writer.lock().take());
        writers.try_for_each(PackWriter::finish).cannot("write to the store", self.store.directory())?;
        self.uncommitted().iter().for_each(|pack| pack.commit());
        self.set_has_table(false);
        Ok(())
    }

    fn uncommitted(&self) -> Vec<Arc<Pack>> {
        let packs = self.packs.lock();
        packs.values().map(|(pack, _)| pack.clone()).filter(|pack| pack.stage() == PackStage::Uncommitted).collect()
    }

    /// The bytes that a commit would add to the store now.
    pub(super) fn uncommitted_size(&self) -> u64 {
        self.uncommitted().iter().map(|pack| pack.size()).sum()
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // What cannot be removed now is removed by another process, once this one has ended.
        let _ = self.store.remove_packs(&self.uncommitted());
        self.set_has_table(false);
    }
}
