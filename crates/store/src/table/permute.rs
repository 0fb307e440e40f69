//! Putting a table's records in another order, in bounded memory.

use collectionfs_common::error::{Error, Result};

use super::build::TableBuilder;
use super::read::{Cell, Table};
use super::record::Record;
use crate::batch::Batch;
use crate::page::Slot;

/// The bytes of records that are gathered in one pass over the table.
const WINDOW: usize = 96 << 20;

impl<R: Record> Table<R> {
    /// The table of the records at these positions.
    pub fn permuted(&self, batch: &Batch, mut positions: &[u32]) -> Result<Self> {
        if positions.len() as u64 == self.len() && positions.is_sorted() {
            return Ok(self.clone());
        }
        let (mut builder, mut count) = (TableBuilder::new(batch), 1024);
        while let Some(window) = positions.split_off(..count.min(positions.len())).filter(|window| !window.is_empty()) {
            let (slots, offsets) = self.gather(window)?;
            for offset in offsets {
                builder.push_slot(postcard::from_bytes::<Slot>(&slots[offset..]).map_err(Error::other)?)?;
            }
            // The records so far tell how many fit in the next window.
            count = (WINDOW / (slots.len() / window.len() + 16)).max(1);
        }
        builder.finish()
    }

    /// Copies the slots at some positions, loading each page once. Gives them with the offset of each.
    fn gather(&self, positions: &[u32]) -> Result<(Vec<u8>, Vec<usize>)> {
        let mut in_table_order: Vec<(u32, u32)> = positions.iter().copied().zip(0..).collect();
        in_table_order.sort_unstable();
        let (mut slots, mut offsets, mut last) = (Vec::new(), vec![0; positions.len()], None::<Cell>);
        for (position, place) in in_table_order {
            let cell =
                self.cell_near(position.into(), last).ok_or_else(|| Error::other("a record is out of range"))??;
            offsets[place as usize] = slots.len();
            slots = postcard::to_extend(&cell.slot(), slots).map_err(Error::other)?;
            last = Some(cell);
        }
        Ok((slots, offsets))
    }
}
