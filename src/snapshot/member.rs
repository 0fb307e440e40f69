//! Members: the rows of a snapshot that have a document.

use collectionfs_common::error::Result;
use collectionfs_store::Cell;

use super::document::{Content, Document, Identity, Locator, OptionsHash};
use super::row::Row;
use crate::local::Access;

#[derive(Clone)]
pub struct Member {
    pub document: Document,
    /// Where its row is, so that it can be loaded again without its snapshot.
    pub cell: Cell,
    /// Only the mounting user may read the member, whatever its row says.
    pub private: bool,
}

impl Member {
    /// The member whose row is in `cell`. `None` if the row was dropped.
    pub fn in_cell(cell: Cell, private: bool) -> Result<Option<Self>> {
        let Ok(mut document) = cell.decode(|slot| Some(Row::decode_outcome(slot)?.0))? else { return Ok(None) };
        if let Some(tag) = cell.supplier() {
            // A remote has no say in who owns a member, which inode it is, or which local file is read.
            if cell.key().is_empty() || !matches!(document.content, Content::Stored(_)) {
                return cell.decode(|_| None);
            }
            document.access = Access::ours(document.portable_mode());
            (document.locator, document.options_hash) = (Locator::None, OptionsHash(tag));
        }
        if private {
            document.access = Access::ours(document.access.mode & 0o100 | 0o400);
        }
        Ok(Some(Self { document, cell, private }))
    }

    pub fn path(&self) -> &[u8] {
        self.cell.key()
    }

    pub fn identity(&self) -> Identity {
        self.document.identity(self.path())
    }
}
