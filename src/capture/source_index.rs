//! Finding rows by their source.

use std::hash::BuildHasher;

use collectionfs_common::error::Result;
use collectionfs_store::{Batch, Table, TableBuilder};
use hashbrown::DefaultHashBuilder;

use crate::snapshot::Row;

/// An index of a table's rows by [`Row::source_key`]. It costs 8 bytes for each row, and lacks those in damaged pages.
pub struct SourceIndex {
    rows: Table<Row>,
    hasher: DefaultHashBuilder,
    /// Sorted. Each is a hash of a source's key in the high half, and a row's position in the low.
    entries: Vec<u64>,
}

impl SourceIndex {
    pub fn new(rows: &Table<Row>) -> Result<Self> {
        // A damaged table may claim any length.
        let (hasher, entries) = (DefaultHashBuilder::default(), Vec::with_capacity(rows.len().min(1 << 24) as usize));
        let mut index = Self { rows: rows.clone(), hasher, entries };
        for cell in rows.cells(0..rows.len()) {
            match cell {
                Ok(cell) => index.entries.push(index.hash(&cell.record::<Row>()?.source_key()) | cell.position),
                Err(gap) if gap.error.is_damage() => {}
                Err(gap) => return Err(gap.error),
            }
        }
        index.entries.sort_unstable();
        Ok(index)
    }

    fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key) << 32
    }

    /// The first row with this [`Row::source_key`], and its position.
    pub fn find(&self, key: &[u8]) -> Result<Option<(u64, Row)>> {
        let hash = self.hash(key);
        let candidates = &self.entries[self.entries.partition_point(|&entry| entry < hash)..];
        for position in candidates.iter().take_while(|&entry| entry >> 32 == hash >> 32).map(|entry| entry ^ hash) {
            match self.rows.records(position..position + 1).next().transpose() {
                Ok(Some(row)) if *row.source_key() == *key => return Ok(Some((position, row))),
                Err(error) if !error.is_damage() => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The same rows, except that a source that is listed several times has the document of its first row in all of them.
    pub fn with_repeats_unified(&self, batch: &Batch) -> Result<Table<Row>> {
        let repeats = self.entries.windows(2).filter(|pair| pair[0] >> 32 == pair[1] >> 32);
        let mut positions: Vec<u64> = repeats.map(|pair| u64::from(pair[1] as u32)).collect();
        positions.sort_unstable();
        let (mut builder, mut next) = (TableBuilder::new(batch), 0);
        for position in positions {
            let Some(own) = self.rows.records(position..position + 1).next().transpose()? else { continue };
            let first = own.locator().key().map_or(Ok(None), |key| self.find(key))?.map(|(_, first)| first);
            if let Some(first) = first.filter(|first| first.outcome.is_ok() && own.outcome.is_ok()) {
                builder.keep(&self.rows, next..position)?;
                builder.push(&Row { name: own.name, ..first })?;
                next = position + 1;
            }
        }
        builder.keep(&self.rows, next..self.rows.len())?;
        builder.finish()
    }
}

#[cfg(test)]
mod tests {
    use collectionfs_store::{Link, Object, Store};

    use super::*;

    #[test]
    fn a_table_that_claims_more_rows_than_memory_holds_is_only_damaged() {
        let top = Link { first_key: vec![], page: Object::of(b"lost"), level: 0, count: u64::MAX, totals: vec![] };
        let index = SourceIndex::new(&Table::new(&Store::in_memory(), Some(top))).unwrap();
        assert!(index.find(b"/a").unwrap().is_none());
    }
}
