//! Writing a table.
//!
//! Where a page ends depends only on the keys since its start. So equal records give equal pages,
//! and a change makes a few new pages and shares the rest.

use std::ops::Range;

use collectionfs_common::error::{Error, Result};

use super::read::{Table, links_overlapping};
use super::record::{Record, Summable};
use crate::batch::Batch;
use crate::frame::FrameKind;
use crate::page::{Link, MAX_PAGE_SIZE, MAX_SLOTS, ObjectList, Slot};

const MIN_SLOTS: usize = 32;
/// The chance in 256 that a key after the first [`MIN_SLOTS`] ends its page. A page then has about 117 slots.
const PAGE_END_CHANCE: u8 = 3;
const FULL_PAGE_SIZE: usize = 128 << 10;

/// Writes a table from its records, in order.
pub struct TableBuilder<'a, R: Record> {
    batch: &'a Batch,
    /// The page that is being filled at each level, from the leaves up.
    levels: Vec<OpenPage<R::Totals>>,
    /// Records of another table that come next, and are not appended yet.
    kept: Option<(&'a Table<R>, Range<u64>)>,
    /// A buffer that is reused to encode each record.
    value: Vec<u8>,
}

#[derive(Default)]
struct OpenPage<T> {
    bytes: Vec<u8>,
    first_key: Vec<u8>,
    slots: usize,
    count: u64,
    totals: T,
    /// The link in the last slot. If the highest page has no other, this is the table's top.
    last_link: Option<Link>,
}

impl<'a, R: Record> TableBuilder<'a, R> {
    pub fn new(batch: &'a Batch) -> Self {
        Self { batch, levels: Vec::new(), kept: None, value: Vec::new() }
    }

    pub fn build(batch: &'a Batch, records: impl IntoIterator<Item = Result<R>>) -> Result<Table<R>> {
        let mut builder = Self::new(batch);
        records.into_iter().try_for_each(|record| builder.push(&record?))?;
        builder.finish()
    }

    pub fn push(&mut self, record: &R) -> Result<()> {
        self.append_kept()?;
        self.value.clear();
        let value = record.encode(std::mem::take(&mut self.value)).map_err(Error::other)?;
        let mut buffer = Vec::new();
        let further = ObjectList::new(record.further_objects(), &mut buffer);
        let slot = Slot { key: record.key(), object: record.object(), further, count: 1, value: &value };
        let appended = self.append(0, slot, &record.totals());
        self.value = value;
        appended
    }

    /// Adds a record as another table of its type has it.
    pub(super) fn push_slot(&mut self, slot: Slot) -> Result<()> {
        self.append_kept()?;
        let record = R::decode(slot).ok_or_else(|| self.batch.store().lacks("a record that makes sense"))?;
        self.append(0, slot, &record.totals())
    }

    /// Adds records of another table. Whole pages of it are shared without being read.
    pub fn keep(&mut self, table: &'a Table<R>, positions: Range<u64>) -> Result<()> {
        match &mut self.kept {
            _ if positions.is_empty() => {}
            Some((same, kept)) if std::ptr::eq(*same, table) && kept.end == positions.start => kept.end = positions.end,
            _ => {
                self.append_kept()?;
                self.kept = Some((table, positions));
            }
        }
        Ok(())
    }

    /// The finished table. Its pages can be read at once, but last only if the batch commits.
    pub fn finish(mut self) -> Result<Table<R>> {
        self.batch.set_has_table(true);
        self.append_kept()?;
        let mut level = 0;
        while let Some(page) = self.levels.get(level) {
            let is_top = self.levels[level + 1..].iter().all(|above| above.slots == 0);
            match page.slots {
                1 if is_top && level > 0 => return Ok(Table::new(self.batch.store(), page.last_link.clone())),
                0 => {}
                _ => self.close(level)?,
            }
            level += 1;
        }
        Ok(Table::new(self.batch.store(), None))
    }

    /// Appends the records that [`TableBuilder::keep`] has gathered, by linking to their pages where that gives the same
    /// table.
    fn append_kept(&mut self) -> Result<()> {
        let Some((table, positions)) = self.kept.take() else { return Ok(()) };
        let mut pending = table.walk_start();
        while let Some((link, start)) = pending.pop() {
            let end = start + link.count;
            // A table's last pages cannot be shared: they end where they do only because it has no more records.
            let is_whole = positions.start <= start && end <= positions.end && end < table.len();
            if is_whole && self.levels.iter().take(usize::from(link.level) + 1).all(|page| page.slots == 0) {
                self.append_link(link)?;
                continue;
            }
            let page = table.load(&link, start)?;
            if page.level > 0 {
                pending.extend(links_overlapping(&page, start, &positions).rev());
                continue;
            }
            for cell in Table::<R>::cells_of(&link, page, start).filter(|cell| positions.contains(&cell.position)) {
                self.push_slot(cell.slot())?;
            }
        }
        Ok(())
    }

    fn append_link(&mut self, link: Link) -> Result<()> {
        let level = usize::from(link.level) + 1;
        let (object, further) = (Some(link.page), ObjectList::default());
        let slot = Slot { key: &link.first_key, object, further, count: link.count, value: &link.totals };
        self.append(level, slot, &Table::<R>::totals_of(&link))?;
        self.levels[level].last_link = Some(link);
        Ok(())
    }

    /// Adds a slot to the open page of a level, and closes that page if the slot ends it.
    fn append(&mut self, level: usize, slot: Slot, totals: &R::Totals) -> Result<()> {
        if self.levels.len() <= level {
            self.levels.resize_with(level + 1, OpenPage::default);
        }
        let page = &mut self.levels[level];
        if page.slots == 0 {
            page.bytes.push(level as u8);
            page.first_key = slot.key.into();
        }
        page.bytes = postcard::to_extend(&slot, std::mem::take(&mut page.bytes)).map_err(Error::other)?;
        page.slots += 1;
        page.count += slot.count;
        page.totals.add(totals);

        let is_full = page.slots == MAX_SLOTS || page.bytes.len() >= FULL_PAGE_SIZE && page.slots > 1;
        let key_ends_it = || blake3::hash(slot.key).as_bytes()[level % blake3::OUT_LEN] < PAGE_END_CHANCE;
        if is_full || page.slots >= MIN_SLOTS && key_ends_it() { self.close(level) } else { Ok(()) }
    }

    fn close(&mut self, level: usize) -> Result<()> {
        let OpenPage { bytes, first_key, count, totals, .. } = std::mem::take(&mut self.levels[level]);
        if bytes.len() as u64 > MAX_PAGE_SIZE {
            return Err(Error::other("a member's URI is too long for the store; keep its bytes in a file"));
        }
        let page = self.batch.put_as(FrameKind::Structure, &bytes)?;
        let totals = postcard::to_stdvec(&totals).map_err(Error::other)?;
        self.append_link(Link { first_key, page, level: level as u8, count, totals })
    }
}
