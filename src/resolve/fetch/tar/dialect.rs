//! Headers of old and foreign tars, which GNU tar and bsdtar read but the parser does not.

use std::ops::Range;

use tar_core::{HEADER_SIZE, Header};

const CHECKSUM: Range<usize> = 148..156;
const TYPE: usize = 156;

/// Whether these bytes start with a header whose checksum is right. Some tars add up the bytes as signed numbers,
/// which gives another sum where a name is not ASCII.
pub fn has_valid_checksum(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|block: &[u8; HEADER_SIZE]| {
        let unsigned = Header::from_bytes(block).compute_checksum();
        let negative = || block.iter().filter(|byte| !byte.is_ascii()).count() as u64;
        let is_right = |written| written == unsigned || written + 256 * negative() == unsigned;
        block.contains(&0) && written_checksum(block).is_some_and(is_right)
    })
}

fn written_checksum(block: &[u8; HEADER_SIZE]) -> Option<u64> {
    let digits = block[CHECKSUM].split(|&byte| byte == 0).next()?;
    u64::from_str_radix(str::from_utf8(digits).ok()?.trim(), 8).ok()
}

/// Rewrites the headers of the entry that `bytes` start with as POSIX has them. A damaged header stays as it is, for
/// the parser to refuse.
pub fn standardize(mut bytes: &mut [u8]) {
    while has_valid_checksum(bytes)
        && let Some(block) = bytes.first_chunk_mut::<HEADER_SIZE>()
    {
        // Solaris marks pax records with a capital.
        if block[TYPE] == b'X' {
            block[TYPE] = b'x';
        }
        if Header::from_bytes(block).verify_checksum().is_err() {
            let sum = Header::from_bytes(block).compute_checksum();
            block[CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
        }
        // Pax records and long names are followed by another header of the same entry.
        let size = Header::from_bytes(block).entry_size().ok().filter(|_| b"xLK".contains(&block[TYPE]));
        let next = size.and_then(|size| usize::try_from(size).ok()?.div_ceil(HEADER_SIZE).checked_add(1));
        let Some(rest) = next.and_then(|blocks| bytes.get_mut(blocks.checked_mul(HEADER_SIZE)?..)) else { return };
        bytes = rest;
    }
}
