//! Reading an item in pieces.

use std::fmt;
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_store::{Guard, Store};

use super::engine::Engine;
use crate::snapshot::{Document, Snapshot};

/// How much is read after a seek. The amount doubles, up to [`MAX_PIECE_SIZE`], while reading goes on in order.
const FIRST_PIECE: usize = 64 << 10;
const MAX_PIECE_SIZE: usize = 1 << 20;

/// What keeps a document's bytes in the store, even after its collection has another snapshot.
#[derive(Clone)]
pub(super) enum Keeper {
    Snapshot(Arc<Snapshot>),
    Guards { _guards: Vec<Guard> },
}

/// A document, with all that is needed to read it.
#[derive(Clone)]
pub(super) struct KeptDocument {
    pub document: Document,
    pub keeper: Keeper,
    pub engine: Arc<Engine>,
}

impl KeptDocument {
    pub fn store(&self) -> &Store {
        match &self.keeper {
            Keeper::Snapshot(snapshot) => snapshot.store(),
            Keeper::Guards { .. } => self.engine.registry.store(),
        }
    }
}

/// Reads an [`Item`](crate::Item) from any position, with a buffer. It keeps the item's bytes alive.
///
/// A failure is an [`io::Error`] that carries an [`Error`](crate::Error), which `Error::from` gives back.
pub struct ItemReader {
    kept: KeptDocument,
    position: u64,
    /// The bytes from `piece_start` on.
    piece: Vec<u8>,
    piece_start: u64,
    scratch: Vec<u8>,
}

impl ItemReader {
    pub(super) fn new(kept: KeptDocument) -> Self {
        Self { kept, position: 0, piece: Vec::new(), piece_start: 0, scratch: Vec::new() }
    }

    fn load_piece(&mut self) -> Result<()> {
        let is_in_order = self.position == self.piece_start + self.piece.len() as u64;
        let size = if is_in_order { (self.piece.len() * 2).clamp(FIRST_PIECE, MAX_PIECE_SIZE) } else { FIRST_PIECE };
        self.kept.document.read(self.kept.store(), self.position, size, &mut self.scratch)?.clone_into(&mut self.piece);
        self.piece_start = self.position;
        Ok(())
    }
}

impl BufRead for ItemReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position >= self.kept.document.content.len() {
            return Ok(&[]);
        }
        if !(self.piece_start..self.piece_start + self.piece.len() as u64).contains(&self.position) {
            self.load_piece().map_err(io::Error::other)?;
        }
        Ok(&self.piece[(self.position - self.piece_start) as usize..])
    }

    fn consume(&mut self, amount: usize) {
        self.position = self.position.saturating_add(amount as u64);
    }
}

impl Read for ItemReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&amount| self.consume(amount))
    }
}

impl Seek for ItemReader {
    /// As with a file, a position past the end is allowed, and nothing is read there.
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.kept.document.content.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let out_of_range = || io::Error::new(io::ErrorKind::InvalidInput, "that position is negative or too large");
        position.ok_or_else(out_of_range).inspect(|&position| self.position = position)
    }
}

impl fmt::Debug for ItemReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = self.kept.document.content.len();
        f.debug_struct("ItemReader").field("position", &self.position).field("size", &size).finish_non_exhaustive()
    }
}
