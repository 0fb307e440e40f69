//! Listing a directory of a snapshot.

use collectionfs_common::error::Result;
use collectionfs_store::{Cell, Gap};

use super::directory::Directory;
use super::path::{below, bounds_below, join, top_of};
use super::tree::{Child, Snapshot};

/// A position in a directory's listing, from which a later `readdir` can continue.
#[derive(Clone, Copy, Debug, Default)]
pub struct DirectoryOffset {
    /// The next row to read in the snapshot's `listing`. `None` before the first entry.
    position: Option<u64>,
    /// A page was skipped because it cannot be read.
    incomplete: bool,
}

impl DirectoryOffset {
    /// The directory offset as a number, which is 0 before the first entry.
    pub fn to_number(self) -> u64 {
        self.position.map_or(0, |position| position.saturating_add(1).saturating_mul(2) | u64::from(self.incomplete))
    }

    pub fn from_number(number: u64) -> Self {
        Self { position: (number / 2).checked_sub(1), incomplete: number % 2 == 1 }
    }
}

/// The entries of a directory in collection order, in which a subdirectory stands where its first member does. Damage
/// is reported after the last entry, so that the sound entries can still be listed.
pub struct Children<'a> {
    snapshot: &'a Snapshot,
    directory: &'a Directory,
    pub directory_offset: DirectoryOffset,
    /// The cell that was read last, whose page most often has the next one too.
    last: Option<Cell>,
}

impl Snapshot {
    pub fn children<'a>(&'a self, directory: &'a Directory, directory_offset: DirectoryOffset) -> Children<'a> {
        Children { snapshot: self, directory, directory_offset, last: None }
    }
}

impl Children<'_> {
    pub fn next_child(&mut self) -> Result<Option<Child>> {
        let (listing, path) = (&self.snapshot.orders().listing, &*self.directory.path);
        let mut position = match self.directory_offset.position.or(self.directory.start) {
            Some(position) => position,
            None if path.is_empty() => 0,
            None => listing.position_of(&bounds_below(path)[0]).or_else(|gap| self.pass_over(gap))?,
        };
        loop {
            self.directory_offset.position = Some(position);
            let cell = match listing.cell_near(position, self.last.take()) {
                Some(Ok(cell)) if below(path, cell.key()).is_some() => cell,
                Some(Err(gap)) if below(path, &gap.first_key).is_some() || gap.positions.start < position => {
                    position = self.pass_over(gap)?;
                    continue;
                }
                _ if self.directory_offset.incomplete => {
                    return Err(self.snapshot.store().lacks("a page of this listing"));
                }
                _ => return Ok(None),
            };
            let name = join(path, top_of(below(path, cell.key()).unwrap_or_default()));
            let (child, next) = match name == cell.key() {
                true => (self.snapshot.member(cell.clone())?.map(Child::File), position + 1),
                false => self.subdirectory(&name)?,
            };
            (position, self.last) = (next.max(position + 1), Some(cell));
            if child.is_some() {
                self.directory_offset.position = Some(position);
                return Ok(child);
            }
        }
    }

    /// The subdirectory if it is shown, and the position after its rows.
    fn subdirectory(&mut self, path: &[u8]) -> Result<(Option<Child>, u64)> {
        let snapshot = self.snapshot;
        let stored = match snapshot.contents.directories.find(path) {
            Ok(cell) => cell.map(|cell| cell.record::<Directory>()).transpose()?,
            Err(gap) => return self.pass_over(gap).map(|_| (None, 0)),
        };
        let Some(stored) = stored else { return Ok((None, 0)) };
        let end = match stored.start {
            Some(start) => start.saturating_add(stored.rows),
            // A damaged page may have entries of the listed directory after the subdirectory's rows.
            None => snapshot.orders().listing.position_of(&bounds_below(path)[1]).or_else(|gap| self.pass_over(gap))?,
        };
        Ok((stored.is_shown().then(|| Child::Directory(snapshot.as_shown(stored))), end))
    }

    /// Notes that the listing is incomplete, and gives the position after a damaged page. Any other failure is
    /// returned.
    fn pass_over(&mut self, gap: Gap) -> Result<u64> {
        if !gap.error.is_damage() {
            return Err(gap.error);
        }
        self.directory_offset.incomplete = true;
        Ok(gap.positions.end)
    }
}
