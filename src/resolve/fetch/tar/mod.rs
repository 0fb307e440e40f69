//! The tar format: how an archive is recognised, its table of contents, and the bytes of its files.

mod dialect;
pub mod file;
pub mod header;
pub mod index;
mod stream;

use tar_core::HEADER_SIZE;

use super::compression::Compression;

/// Whether a file with these first bytes is to be read as a tar archive. Any compressed file is, since no other
/// container is compressed whole.
pub fn may_start(head: &[u8]) -> bool {
    Compression::of(head).is_some() || stream::is_header(head)
}

/// Whether `head` is just the two zero blocks that end an archive, which is what an empty archive holds.
pub fn is_end(head: &[u8]) -> bool {
    head == [0; 2 * HEADER_SIZE]
}
