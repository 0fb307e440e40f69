//! A pack's trailer, which lists its frames so that opening a store need not read them.
//!
//! A trailer only repeats what the frames' headers say, so a damaged one is rebuilt by searching for those.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use collectionfs_common::error::may_pass;

use super::frame::{FrameHeader, PackMark, take};
use super::object::Prefix;

/// The last bytes of a pack: whether it shares its blocks, the length of the list, and a checksum.
const FOOTER_SIZE: usize = 1 + 8 + 4;
/// Enough for one member of 4 TiB. A footer that claims more is damaged.
const MAX_LIST_LEN: u64 = 1 << 30;

#[derive(Default)]
pub struct Trailer {
    /// The pack began as a reflink of a source, so rewriting it would take more disk.
    pub shares_blocks: bool,
    list: Vec<u8>,
}

/// What a trailer says of one frame.
pub struct ListedFrame<'a> {
    pub header_offset: u64,
    pub payload_len: u32,
    /// The first eight bytes of each object's hash.
    hashes: &'a [[u8; 8]],
}

impl ListedFrame<'_> {
    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = Prefix> {
        self.hashes.iter().map(|first| Prefix::from_bytes(*first))
    }
}

impl Trailer {
    pub fn add(&mut self, header_offset: u64, header: &FrameHeader) {
        self.list.extend(header_offset.to_le_bytes());
        self.list.extend(header.payload_len.to_le_bytes());
        self.list.extend(header.count().to_le_bytes());
        header.hashes().for_each(|hash| self.list.extend(&hash.as_bytes()[..8]));
    }

    pub fn frames(&self) -> impl Iterator<Item = ListedFrame<'_>> {
        let mut rest = &self.list[..];
        std::iter::from_fn(move || {
            let header_offset = u64::from_le_bytes(take(&mut rest)?);
            let payload_len = u32::from_le_bytes(take(&mut rest)?);
            let count = u32::from_le_bytes(take(&mut rest)?) as usize;
            let hashes = rest.split_off(..count.checked_mul(8)?)?.as_chunks().0;
            Some(ListedFrame { header_offset, payload_len, hashes })
        })
    }

    pub fn encode(self, mark: &PackMark) -> Vec<u8> {
        let (len, mut bytes) = (self.list.len() as u64, self.list);
        bytes.push(self.shares_blocks.into());
        bytes.extend(len.to_le_bytes());
        bytes.extend(checksum(mark, &bytes));
        bytes
    }

    /// Reads the trailer of a pack of `size` bytes.
    pub fn read(file: &File, mark: &PackMark, size: u64) -> io::Result<Self> {
        let wrong = || io::Error::other("its trailer is wrong");
        let list_end = size.checked_sub(FOOTER_SIZE as u64).ok_or_else(wrong)?;
        let mut len = [0; 8];
        file.read_exact_at(&mut len, list_end + 1)?;
        let len = Some(u64::from_le_bytes(len)).filter(|&len| len <= list_end.min(MAX_LIST_LEN)).ok_or_else(wrong)?;
        let mut list = vec![0; len as usize + FOOTER_SIZE];
        file.read_exact_at(&mut list, list_end - len)?;
        list.split_last_chunk().filter(|(checked, sum)| checksum(mark, checked) == **sum).ok_or_else(wrong)?;
        let shares_blocks = list[len as usize] != 0;
        list.truncate(len as usize);
        Ok(Self { shares_blocks, list })
    }

    /// Finds every sound header of a pack by its mark. It fails only on a transient error.
    pub fn recover(file: &File, mark: &PackMark, size: u64) -> io::Result<Self> {
        const STEP: u64 = 64 << 10;
        let (mut trailer, mut window) = (Self::default(), Vec::new());
        let fail_if_transient = |error: io::Error| if may_pass(&error) { Err(error) } else { Ok(()) };
        for start in (0..size).step_by(STEP as usize) {
            // Windows overlap, so that a mark on the border is found once.
            window.resize((size - start).min(STEP + mark.len() as u64 - 1) as usize, 0);
            if let Err(error) = file.read_exact_at(&mut window, start) {
                fail_if_transient(error)?;
                continue;
            }
            for offset in memchr::memmem::find_iter(&window, mark).map(|found| start + found as u64) {
                match FrameHeader::read(file, mark, offset, None) {
                    Ok(header) => trailer.add(offset, &header),
                    Err(error) => fail_if_transient(error)?,
                }
            }
        }
        Ok(trailer)
    }
}

fn checksum(mark: &PackMark, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(mark);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}
