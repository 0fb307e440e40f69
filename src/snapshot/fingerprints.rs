//! What `copy=no` keeps of a member in place of its bytes: enough to recognise any part of them.
//!
//! A stamp would not do, since a write through a mapping need not change it.

use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::files::open_regular;
use collectionfs_store::{Batch, Object, Store};

/// The bytes that one fingerprint covers.
const BLOCK: usize = 128 << 10;
const FINGERPRINT: usize = 16;

fn fingerprint(hash: &blake3::Hash) -> [u8; FINGERPRINT] {
    hash.as_bytes().as_chunks().0[0]
}

/// Reads to the end. Gives the hash and length of the bytes, and their stored fingerprints unless they are one block.
pub fn take(mut reader: impl Read, batch: &Batch) -> Result<(Object, Option<Object>)> {
    let (mut whole, mut fingerprints, mut block) = (blake3::Hasher::new(), Vec::new(), Vec::new());
    while reader.by_ref().take(BLOCK as u64).read_to_end(&mut block).map_err(Error::unreadable)? > 0 {
        whole.update(&block);
        if whole.count() >= BLOCK as u64 {
            fingerprints.extend(fingerprint(&blake3::hash(&block)));
        }
        block.clear();
    }
    let stored = (whole.count() > BLOCK as u64).then(|| batch.put(&fingerprints)).transpose()?;
    Ok((Object { hash: whole.finalize(), len: whole.count() }, stored))
}

/// Reads a range from the source file, and fails unless it has the bytes that were fingerprinted.
pub fn read<'a>(
    store: &Store,
    source: &Path,
    (whole, fingerprints): (&Object, Option<&Object>),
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
    let found: Vec<u8> = buffer.chunks(BLOCK).flat_map(|block| fingerprint(&blake3::hash(block))).collect();
    let mut expected = fingerprint(&whole.hash).to_vec();
    if let Some(fingerprints) = fingerprints {
        store.read(fingerprints, from / BLOCK as u64 * FINGERPRINT as u64, found.len(), &mut expected)?;
    }
    if found == expected { Ok(&buffer[(offset - from) as usize..(end - from) as usize]) } else { Err(changed()) }
}
