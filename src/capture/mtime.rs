//! `mtime=changed`: members' times say when their bytes last changed, as `make` needs.

use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Batch, TableBuilder};

use super::draft::Draft;
use crate::snapshot::{Member, PathAssigner, Row, Snapshot};

impl Draft {
    /// The same draft with other times. A member whose path has the same bytes in `last` gets the time that it has
    /// there, and every other member gets `now`.
    pub fn retimed(&self, batch: &Batch, last: Option<&Snapshot>, now: Timestamp) -> Result<Self> {
        // Members are matched by the paths that readers see, which the layout may make differ from their names.
        let mut assigner = PathAssigner::new(self.layout, self.rows.len()).with_extension(self.extension.as_deref());
        for cell in self.rows.cells(0..self.rows.len()) {
            assigner.push(cell?.key());
        }
        let (paths, _) = assigner.finish();
        let rows = self.rows.all().zip(paths.iter()).map(|(row, path)| {
            let mut row: Row = row?;
            if let Ok(document) = &mut row.outcome {
                let unchanged =
                    find(last, path)?.filter(|last| last.document.content.hash() == document.content.hash());
                document.modified = unchanged.map_or(now, |last| last.document.modified);
            }
            Ok(row)
        });
        Ok(Self { rows: TableBuilder::build(batch, rows)?, ..self.clone() })
    }
}

/// A member on a damaged page counts as new, which only makes a job do its work again.
fn find(last: Option<&Snapshot>, path: &[u8]) -> Result<Option<Member>> {
    match last.map_or(Ok(None), |last| last.find_member(path)) {
        Err(error) if error.is_damage() => Ok(None),
        found => found,
    }
}
