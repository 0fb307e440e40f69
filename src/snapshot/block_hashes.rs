//! What `copy=no` keeps of a member in place of its bytes: enough to recognise any part of them.
//!
//! The file's fingerprint would not be enough, since a write through `mmap` may leave it unchanged.

use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::files::open_regular;
use collectionfs_store::{Batch, Object, Store};

/// The bytes that one hash covers.
const BLOCK: usize = 128 << 10;
const HASH_LEN: usize = 16;

fn shortened(hash: &blake3::Hash) -> [u8; HASH_LEN] {
    hash.as_bytes().as_chunks().0[0]
}

/// Reads to the end. Gives the hash and length of the bytes, and their stored block hashes unless they are one block.
pub fn take(mut reader: impl Read, batch: &Batch) -> Result<(Object, Option<Object>)> {
    let (mut whole, mut block_hashes, mut block) = (blake3::Hasher::new(), Vec::new(), Vec::new());
    while reader.by_ref().take(BLOCK as u64).read_to_end(&mut block).map_err(Error::unreadable)? > 0 {
        whole.update(&block);
        if whole.count() >= BLOCK as u64 {
            block_hashes.extend(shortened(&blake3::hash(&block)));
        }
        block.clear();
    }
    let stored = (whole.count() > BLOCK as u64).then(|| batch.put(&block_hashes)).transpose()?;
    Ok((Object { hash: whole.finalize(), len: whole.count() }, stored))
}

/// Reads a range from the source file, and fails unless it has the bytes that were hashed.
pub fn read<'a>(
    store: &Store,
    source: &Path,
    (whole, block_hashes): (&Object, Option<&Object>),
    (offset, size): (u64, usize),
    buffer: &'a mut Vec<u8>,
) -> Result<&'a [u8]> {
    let end = whole.len.min(offset.saturating_add(size as u64));
    if offset >= end {
        return Ok(&[]);
    }
    let from = offset - offset % BLOCK as u64;
    buffer.resize((whole.len.min(end.next_multiple_of(BLOCK as u64)) - from) as usize, 0);
    let lost = |cause: &str| {
        Error::unstable(format!("{cause}, and `copy=no` kept no copy; `collectionfs refresh` takes it as it is now"))
    };
    let changed = || lost("it has changed since the snapshot");
    match open_regular(source).and_then(|(file, _)| file.read_exact_at(buffer, from)) {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(changed()),
        Err(error) => return Err(lost(&cause(&error)).caused_by(error)),
    }
    let found: Vec<u8> = buffer.chunks(BLOCK).flat_map(|block| shortened(&blake3::hash(block))).collect();
    let mut expected = shortened(&whole.hash).to_vec();
    if let Some(block_hashes) = block_hashes {
        store.read(block_hashes, from / BLOCK as u64 * HASH_LEN as u64, found.len(), &mut expected)?;
    }
    if found == expected { Ok(&buffer[(offset - from) as usize..(end - from) as usize]) } else { Err(changed()) }
}
