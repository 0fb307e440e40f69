//! Reading a member's bytes: into memory if they are few or must be parsed, and otherwise into the store.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::files::{Fingerprint, Timestamp, open_regular};
use collectionfs_common::limits::{Limits, exceeded, show_size};
use collectionfs_store::{Batch, MAX_CHUNK_SIZE, Object};
use collectionfs_xml::{Processing, Processor, SNIFFED_BYTES, classify};

use crate::resolve::{Entry, decompress_member};
use crate::snapshot::{Content, Media, block_hashes};

/// More bytes than this are not held in memory, unless they must be parsed.
const MAX_IN_MEMORY: usize = 4 * MAX_CHUNK_SIZE;
/// The attempts to read a file with the same fingerprint before and after the read.
const FINGERPRINTED_READS: u32 = 3;
/// If those fail, the attempts to read the file twice with the same result.
const COMPARED_READS: u32 = 8;

/// Why an entry gave no document.
pub enum ReadFailure {
    /// The cause lies with this member, so `on-error` decides what happens.
    Member(Error),
    /// The member changed during every attempt to read it.
    KeptChanging,
    /// The cause lies with the store, this machine or the whole collection, so `on-error` must not hide it.
    Fatal(Error),
}

impl From<Error> for ReadFailure {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Other { Self::Fatal(error) } else { Self::Member(error) }
    }
}

impl From<io::Error> for ReadFailure {
    fn from(error: io::Error) -> Self {
        Error::unreadable(error).into()
    }
}

pub struct MemberReader<'a> {
    pub batch: &'a Batch,
    /// Whether members' bytes are stored. If not, only their block hashes are.
    pub keeps_bytes: bool,
    pub options: &'a Processing,
    pub processor: &'a Processor,
    pub limits: &'a Limits,
}

/// A member as it was read, before any processing.
pub struct RawMember {
    pub media: Media,
    pub bytes: RawBytes,
}

pub enum RawBytes {
    Memory(Vec<u8>),
    /// The bytes went to the store as they were read. If the file changed meanwhile, garbage collection frees them.
    Kept(Content),
}

/// A local file as it was at one moment.
pub struct ConsistentRead {
    pub raw: RawMember,
    pub metadata: Metadata,
    pub fingerprint: Option<Fingerprint>,
}

impl MemberReader<'_> {
    /// Reads a local file, and reads it again if it was written to meanwhile.
    pub fn file(&self, path: &Path, entry: &Entry) -> Result<ConsistentRead, ReadFailure> {
        for _ in 0..FINGERPRINTED_READS {
            let (file, metadata) = open_regular(path)?;
            let fingerprint = Fingerprint::trusted(path, &metadata);
            await_writes(&file, &metadata);
            let raw = self.stream(&mut &file, entry, None, Some((&file, metadata.len())))?;
            if Fingerprint::of(path, &file.metadata()?) == fingerprint {
                return Ok(ConsistentRead { raw, metadata, fingerprint: Some(fingerprint) });
            }
        }
        // The fingerprint keeps changing, as that of a busy log does. If two reads agree, no write changed those bytes.
        for _ in (0..COMPARED_READS).filter(|_| !entry.is_compressed) {
            let (mut file, metadata) = open_regular(path)?;
            await_writes(&file, &metadata);
            let raw = self.stream(&mut (&file).take(metadata.len()), entry, None, None)?;
            await_writes(&file, &metadata);
            file.rewind()?;
            let hash = blake3::Hasher::new().update_reader(file.take(metadata.len()))?.finalize();
            let first = match &raw.bytes {
                RawBytes::Memory(bytes) => Object::of(bytes),
                RawBytes::Kept(content) => *content.whole(),
            };
            if first == (Object { hash, len: metadata.len() }) {
                return Ok(ConsistentRead { raw, metadata, fingerprint: None });
            }
        }
        Err(ReadFailure::KeptChanging)
    }

    /// Reads a member to its end, decompressing it if it is packed. `declared` is the media type that its source gave.
    /// `file` is the file behind `reader`, with its size.
    pub fn stream(
        &self,
        reader: &mut dyn Read,
        entry: &Entry,
        declared: Option<&str>,
        file: Option<(&File, u64)>,
    ) -> Result<RawMember, ReadFailure> {
        if !entry.is_compressed {
            return self.read_unpacked(reader, &entry.name, declared, file);
        }
        let is_from_http = entry.origin.uri().is_some_and(|uri| uri.starts_with("http"));
        self.read_unpacked(&mut decompress_member(reader, is_from_http, self.limits)?, &entry.name, None, None)
    }

    fn read_unpacked(
        &self,
        reader: &mut dyn Read,
        name: &[u8],
        declared: Option<&str>,
        file: Option<(&File, u64)>,
    ) -> Result<RawMember, ReadFailure> {
        let expected = file.map_or(0, |(_, size)| size);
        let mut bytes = Vec::with_capacity(expected.min(MAX_IN_MEMORY as u64) as usize + 1);
        let complete = reader.take(MAX_IN_MEMORY as u64).read_to_end(&mut bytes)? < MAX_IN_MEMORY;
        let (kind, media_type) = classify(self.options, declared, name, &bytes[..bytes.len().min(SNIFFED_BYTES)]);
        let media = Media { kind, media_type };

        if self.processor.handles(kind) {
            if !complete && expected <= self.limits.parsed_size {
                reader
                    .take(self.limits.parsed_size.saturating_add(1).saturating_sub(MAX_IN_MEMORY as u64))
                    .read_to_end(&mut bytes)?;
            }
            if expected.max(bytes.len() as u64) > self.limits.parsed_size {
                let what = format!("it is larger than {} and must be parsed", show_size(self.limits.parsed_size));
                return Err(Error::unavailable(exceeded(what, "parsed-size")).into());
            }
        } else if !complete {
            let reflinked =
                file.filter(|_| self.keeps_bytes).map_or(Ok(None), |(file, _)| self.batch.put_reflink(file))?;
            let content =
                reflinked.map_or_else(|| self.keep_stream(bytes.chain(reader)), |it| Ok(Content::Stored(it)))?;
            return Ok(RawMember { media, bytes: RawBytes::Kept(content) });
        }
        Ok(RawMember { media, bytes: RawBytes::Memory(bytes) })
    }

    /// Puts the bytes, or their block hashes, in the store, unless they are there already.
    pub fn keep(&self, bytes: RawBytes) -> Result<Content> {
        match bytes {
            RawBytes::Memory(bytes) if self.keeps_bytes => self.batch.put(&bytes).map(Content::Stored),
            RawBytes::Memory(bytes) => self.keep_stream(&bytes[..]),
            RawBytes::Kept(content) => Ok(content),
        }
    }

    fn keep_stream(&self, reader: impl Read) -> Result<Content> {
        match self.keeps_bytes {
            true => self.batch.put_large(reader).map(Content::Stored),
            false => block_hashes::take(reader, self.batch)
                .map(|(whole, block_hashes)| Content::AtSource { whole, block_hashes }),
        }
    }
}

/// Waits for a `write` that is under way. The kernel sets a file's times before it copies the bytes, so a fingerprint
/// cannot show that the write is unfinished. But the write holds the inode's lock, which `SEEK_DATA` takes too.
fn await_writes(mut file: &File, metadata: &Metadata) {
    const MAX_WRITE_SECONDS: i64 = 600;
    if Timestamp::now().seconds.saturating_sub(metadata.ctime()) < MAX_WRITE_SECONDS
        && rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)).is_ok_and(|offset| offset > 0)
    {
        let _ = file.rewind();
    }
}
