//! Tables, and reading them by position and by key.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};

use super::record::{Record, Summable};
use crate::guard::Guard;
use crate::object::Object;
use crate::open::Store;
use crate::page::{Link, Page, Slot, SupplierTag};
use crate::read::Caching;

/// An immutable list of records, stored as a tree of pages that are loaded when they are needed.
/// It keeps its pages, and its records' objects, in the store.
pub struct Table<R> {
    pub(super) store: Arc<Store>,
    /// `None` if it is empty.
    top: Option<Arc<(Link, Guard)>>,
    records: PhantomData<fn() -> R>,
}

/// One record in its page, not yet decoded.
#[derive(Clone)]
pub struct Cell {
    /// The page that has the record, and then the record's index in it.
    pub leaf: Object,
    pub index: usize,
    /// The record's position in its table.
    pub position: u64,
    page: Arc<Page>,
}

/// Records whose page cannot be read.
#[derive(Debug)]
pub struct Gap {
    pub positions: Range<u64>,
    /// The key of the first of them.
    pub first_key: Vec<u8>,
    pub error: Error,
}

impl From<Gap> for Error {
    fn from(gap: Gap) -> Self {
        gap.error
    }
}

impl Cell {
    /// Loads a cell again, from the fields that it had.
    pub fn at(store: &Store, leaf: Object, index: usize, position: u64) -> Result<Self> {
        Ok(Self { leaf, index, position, page: store.page(&leaf, Caching::Keep)? })
    }

    /// Another cell of the same page. `index` must be one that a cell of it has had.
    pub fn sibling(&self, index: usize) -> Self {
        Self { index, position: self.position + index as u64 - self.index as u64, ..self.clone() }
    }

    /// Present if its page came from another machine.
    pub fn supplier(&self) -> Option<SupplierTag> {
        self.page.supplier
    }

    pub fn slot(&self) -> Slot<'_> {
        self.page.slot(self.index)
    }

    pub fn key(&self) -> &[u8] {
        self.slot().key
    }

    pub fn decode<T>(&self, decode: impl FnOnce(Slot) -> Option<T>) -> Result<T> {
        let undecodable = || Error::damage(format!("the page {} is damaged: a record makes no sense", self.leaf.hash));
        decode(self.slot()).ok_or_else(undecodable)
    }

    pub fn record<R: Record>(&self) -> Result<R> {
        self.decode(R::decode)
    }
}

impl<R> Clone for Table<R> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), top: self.top.clone(), records: PhantomData }
    }
}

/// Equal records always give equal pages, so this compares one hash.
impl<R> PartialEq for Table<R> {
    fn eq(&self, other: &Self) -> bool {
        self.top().map(|top| top.page) == other.top().map(|top| top.page)
    }
}

impl<R> Table<R> {
    /// A root, a batch or another table must hold `top` at the time of the call.
    pub fn new(store: &Arc<Store>, top: Option<Link>) -> Self {
        let guarded = |top: Link| {
            let guard = store.guard_page(top.page);
            Arc::new((top, guard))
        };
        Self { store: store.clone(), top: top.map(guarded), records: PhantomData }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn top(&self) -> Option<&Link> {
        self.top.as_ref().map(|top| &top.0)
    }

    pub fn len(&self) -> u64 {
        self.top().map_or(0, |top| top.count)
    }

    pub fn is_empty(&self) -> bool {
        self.top.is_none()
    }

    /// Where a walk down the tree begins: the top link, if any, with the position of its first record.
    pub(super) fn walk_start(&self) -> Vec<(Link, u64)> {
        Vec::from_iter(self.top().map(|top| (top.clone(), 0)))
    }

    /// The page that a link leads to. `start` is the position of its first record.
    pub(super) fn load(&self, link: &Link, start: u64) -> Result<Arc<Page>, Gap> {
        let checked = |page: Arc<Page>| match (page.level, page.count()) == (link.level, link.count) {
            true => Ok(page),
            false => Err(self.store.damaged(&link.page.hash, "it is not the page that its link describes")),
        };
        let gap = |error| Gap { positions: start..start + link.count, first_key: link.first_key.clone(), error };
        self.store.page(&link.page, Caching::Keep).and_then(checked).map_err(gap)
    }

    pub(super) fn cells_of(link: &Link, page: Arc<Page>, start: u64) -> impl Iterator<Item = Cell> + use<R> {
        let leaf = link.page;
        (0..page.len()).map(move |index| Cell { leaf, index, position: start + index as u64, page: page.clone() })
    }

    /// Goes down to a leaf, by the slots that `choose` picks, and gives its first cell.
    fn descend(&self, choose: impl Fn(&Page, u64) -> usize) -> Option<Result<Cell, Gap>> {
        let mut link = self.top()?.clone();
        let mut start = 0;
        loop {
            let page = match self.load(&link, start) {
                Ok(page) if page.level == 0 => {
                    return Some(Ok(Cell { leaf: link.page, index: 0, position: start, page }));
                }
                Ok(page) => page,
                Err(gap) => return Some(Err(gap)),
            };
            let before;
            (link, before) = page.link(choose(&page, start));
            start += before;
        }
    }

    /// The cell at a position. `None` past the end.
    pub fn cell(&self, position: u64) -> Option<Result<Cell, Gap>> {
        let first =
            (position < self.len()).then(|| self.descend(|page, start| page.slot_holding(position - start)))??;
        Some(first.map(|first| Cell { index: (position - first.position) as usize, position, ..first }))
    }

    /// [`Table::cell`], but quicker if the position is in the same leaf as `other`, which must be a cell of this table.
    pub fn cell_near(&self, position: u64, other: Option<Cell>) -> Option<Result<Cell, Gap>> {
        let in_same_leaf = other.and_then(|other| {
            let index = position.checked_add(other.index as u64)?.checked_sub(other.position)? as usize;
            (index < other.page.len()).then_some(Cell { index, position, ..other })
        });
        in_same_leaf.map(Ok).or_else(|| self.cell(position))
    }

    /// The cells at some positions. A page that cannot be read gives one gap, and then the cells go on.
    pub fn cells(&self, positions: Range<u64>) -> impl Iterator<Item = Result<Cell, Gap>> + use<'_, R> {
        let (mut position, mut last) = (positions.start, None::<Cell>);
        std::iter::from_fn(move || {
            let next = (position < positions.end).then(|| self.cell_near(position, last.take()))??;
            position = next.as_ref().map_or_else(|gap| gap.positions.end, |_| position + 1);
            last = next.as_ref().ok().cloned();
            Some(next)
        })
    }

    /// In a sorted table, the position of the first record whose key is not less than `key`.
    pub fn position_of(&self, key: &[u8]) -> Result<u64, Gap> {
        let Some(first) = self.leaf_for(key).transpose()? else { return Ok(0) };
        Ok(first.position + first.page.partition_point(|other| other < key) as u64)
    }

    /// In a sorted table, the cell with this key.
    pub fn find(&self, key: &[u8]) -> Result<Option<Cell>, Gap> {
        let Some(first) = self.leaf_for(key).transpose()? else { return Ok(None) };
        let index = first.page.partition_point(|other| other < key);
        let cell = Cell { index, position: first.position + index as u64, ..first };
        Ok((index < cell.page.len() && cell.key() == key).then_some(cell))
    }

    /// The first cell of the leaf in which `key` would be.
    fn leaf_for(&self, key: &[u8]) -> Option<Result<Cell, Gap>> {
        self.descend(|page, _| page.partition_point(|first| first <= key).saturating_sub(1))
    }

    /// The pages that are missing or known to be damaged, found without loading any leaf.
    pub fn unsound_pages(&self) -> Result<Vec<Gap>> {
        let (mut gaps, mut pending) = (Vec::new(), self.walk_start());
        while let Some((link, start)) = pending.pop() {
            if !self.store.is_sound(&link.page) {
                let error = self.store.damaged(&link.page.hash, "it is a page, and cannot be read");
                gaps.push(Gap { positions: start..start + link.count, first_key: link.first_key, error });
            } else if link.level > 0 {
                match self.load(&link, start) {
                    Ok(page) => pending.extend(page.links().map(|(link, before)| (link, start + before))),
                    Err(gap) if gap.error.is_damage() => gaps.push(gap),
                    Err(gap) => return Err(gap.error),
                }
            }
        }
        gaps.reverse();
        Ok(gaps)
    }

    pub fn is_sound(&self) -> Result<bool> {
        Ok(self.unsound_pages()?.is_empty())
    }
}

impl<R: Record> Table<R> {
    pub fn records(&self, positions: Range<u64>) -> impl Iterator<Item = Result<R>> + use<'_, R> {
        self.cells(positions).map(|cell| cell?.record())
    }

    pub fn all(&self) -> impl Iterator<Item = Result<R>> + use<'_, R> {
        self.records(0..self.len())
    }

    /// In a sorted table, the record with this key.
    pub fn get(&self, key: &[u8]) -> Result<Option<R>> {
        self.find(key)?.map(|cell| cell.record()).transpose()
    }

    pub fn totals(&self) -> R::Totals {
        self.top().map(Self::totals_of).unwrap_or_default()
    }

    pub(super) fn totals_of(link: &Link) -> R::Totals {
        postcard::from_bytes(&link.totals).unwrap_or_default()
    }

    /// The totals of a range. Only the pages at its two ends are loaded.
    pub fn totals_in(&self, positions: Range<u64>) -> Result<R::Totals> {
        let (mut of_pages, mut of_records) = (R::Totals::default(), R::Totals::default());
        let mut enters =
            |link: &Link, is_inside: bool| is_inside.then(|| of_pages.add(&Self::totals_of(link))).is_none();
        self.walk(&positions, &mut enters, &mut |cell| {
            cell.record().map(|record: R| of_records.add(&record.totals()))
        })?;
        of_pages.add(&of_records);
        Ok(of_pages)
    }

    /// Gives `each` the records in a range whose totals are `wanted`. A page whose totals are not wanted is never
    /// loaded.
    pub fn select(
        &self,
        positions: Range<u64>,
        wanted: impl Fn(&R::Totals) -> bool,
        mut each: impl FnMut(R),
    ) -> Result<()> {
        let mut found = |cell: Cell| cell.record().map(|record: R| _ = wanted(&record.totals()).then(|| each(record)));
        self.walk(&positions, &mut |link, _| wanted(&Self::totals_of(link)), &mut found)
    }

    /// Visits the cells of a range. `enters` is told of each link on the way, and whether all of it is
    /// in the range, and says whether to go below it.
    fn walk(
        &self,
        positions: &Range<u64>,
        enters: &mut dyn FnMut(&Link, bool) -> bool,
        each: &mut dyn FnMut(Cell) -> Result<()>,
    ) -> Result<()> {
        let mut pending = if positions.is_empty() { Vec::new() } else { self.walk_start() };
        while let Some((link, start)) = pending.pop() {
            if !enters(&link, positions.start <= start && start + link.count <= positions.end) {
                continue;
            }
            let page = self.load(&link, start)?;
            if page.level == 0 {
                Self::cells_of(&link, page, start)
                    .filter(|cell| positions.contains(&cell.position))
                    .try_for_each(&mut *each)?;
            } else {
                pending.extend(links_overlapping(&page, start, positions).rev());
            }
        }
        Ok(())
    }
}

/// The links of a page that lead to records in `positions`, each with the position of its first record. The page starts
/// at `start`, and must overlap the range.
pub(super) fn links_overlapping(
    page: &Page,
    start: u64,
    positions: &Range<u64>,
) -> impl DoubleEndedIterator<Item = (Link, u64)> {
    let last = page.slot_holding(positions.end - 1 - start);
    let slots = page.slot_holding(positions.start.saturating_sub(start))..page.len().min(last + 1);
    slots.map(|index| page.link(index)).map(move |(link, before)| (link, start + before))
}
