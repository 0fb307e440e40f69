//! Recording that the objects of a root have moved.
//!
//! A root is never rewritten, since on some servers that could undo a push or an `unpin`. Its new placement is filed
//! under the key of its first one, twice. `KEY` is what readers fetch. `KEY.NEWKEY` is never overwritten, so the
//! placement cannot be lost when two writers race for `KEY`.

use collectionfs_common::error::Result;

use super::address::Remote;
use super::format::{FORMAT_GUARD, PLACEMENTS, Placement, PushedRoot, Version, seal, unseal};

/// The file that readers fetch.
pub fn current_file(root: &PushedRoot) -> String {
    format!("{PLACEMENTS}{}", root.placement.key())
}

/// The file that is never overwritten.
pub fn history_file(root: &PushedRoot, placement: &Placement) -> String {
    format!("{}.{}", current_file(root), placement.key())
}

impl Remote {
    /// `None` if the file is missing or damaged.
    pub(super) fn read_placement(&self, file: &str) -> Result<Option<Placement>> {
        Ok(self.read_current(file)?.and_then(|found| unseal(&found.bytes).ok()))
    }

    /// Where the objects of a root are now, if they have moved.
    pub(super) fn newer_placement(&self, root: &PushedRoot) -> Result<Option<Placement>> {
        self.read_placement(&current_file(root))
    }

    /// The first or else the newer placement of a root, if it passes a test.
    pub(super) fn placement_where(
        &self,
        root: &PushedRoot,
        test: impl Fn(&Placement) -> Result<bool>,
    ) -> Result<Option<Placement>> {
        if test(&root.placement)? {
            return Ok(Some(root.placement.clone()));
        }
        let Some(newer) = self.newer_placement(root)? else { return Ok(None) };
        Ok(test(&newer)?.then_some(newer))
    }

    /// Leads the readers of a root to a new placement, all of whose packs must have arrived.
    pub(super) fn record_placement(&self, root: &PushedRoot, placement: &Placement) -> Result<()> {
        if root.record.is_none() {
            self.write(FORMAT_GUARD, &seal(Version::Two, &()))?;
        }
        let bytes = seal(Version::Two, placement);
        self.write(&history_file(root, placement), &bytes)?;
        collectionfs_store::failpoint::reached("placement-recording");
        self.write(&current_file(root), &bytes)
    }
}
