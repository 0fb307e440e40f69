//! What differs between two sorted tables, found without loading the pages that they share.

use std::cmp::Ordering;
use std::collections::HashSet;

use collectionfs_common::error::Result;

use super::read::{Cell, Gap, Table};
use crate::page::Link;

/// Links, each with the position of its first record.
type Frontier = Vec<(Link, u64)>;

impl<R> Table<R> {
    /// Calls `each` with the old and the new cell of every key whose record differs, in order. Unless `skips_equal`, it
    /// does so for equal records too. `on_gap` gets each page of `self` that cannot be read; if it returns `Ok`, the
    /// page counts as empty.
    pub fn diff(
        &self,
        new: &Self,
        skips_equal: bool,
        on_gap: &dyn Fn(Gap) -> Result<()>,
        mut each: impl FnMut(Option<Cell>, Option<Cell>) -> Result<()>,
    ) -> Result<()> {
        let fail: &dyn Fn(Gap) -> Result<()> = &|gap| Err(gap.error);
        let (mut ours, mut theirs) = (self.walk_start(), new.walk_start());
        loop {
            let pages = |links: &Frontier| links.iter().map(|(link, _)| link.page.hash).collect::<HashSet<_>>();
            let shared = if skips_equal { &pages(&ours) & &pages(&theirs) } else { HashSet::new() };
            [&mut ours, &mut theirs]
                .into_iter()
                .for_each(|links| links.retain(|(link, _)| !shared.contains(&link.page.hash)));
            let Some(level @ 1..) = ours.iter().chain(&theirs).map(|(link, _)| link.level).max() else { break };
            (ours, theirs) = (self.expand_level(ours, level, on_gap)?, new.expand_level(theirs, level, fail)?);
        }

        let (mut olds, mut news) = (self.cells_below(ours, on_gap), new.cells_below(theirs, fail));
        let (mut old, mut new) = (olds.next().transpose()?, news.next().transpose()?);
        loop {
            let order = match (&old, &new) {
                (None, None) => return Ok(()),
                (Some(old), Some(new)) => old.key().cmp(new.key()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            let was = if order.is_le() { std::mem::replace(&mut old, olds.next().transpose()?) } else { None };
            let is = if order.is_ge() { std::mem::replace(&mut new, news.next().transpose()?) } else { None };
            let [before, after] = [&was, &is]
                .map(|cell| cell.as_ref().map(Cell::slot).map(|slot| (slot.object, slot.further, slot.value)));
            if before != after || !skips_equal {
                each(was, is)?;
            }
        }
    }

    /// Replaces the links of one level by those in their pages.
    fn expand_level(&self, links: Frontier, level: u8, on_gap: &dyn Fn(Gap) -> Result<()>) -> Result<Frontier> {
        let mut lower = Vec::new();
        for (link, start) in links {
            match (link.level == level).then(|| self.load(&link, start)) {
                None => lower.push((link, start)),
                Some(Ok(page)) => lower.extend(page.links().map(|(link, before)| (link, start + before))),
                Some(Err(gap)) => on_gap(gap)?,
            }
        }
        Ok(lower)
    }

    fn cells_below(&self, leaves: Frontier, on_gap: &dyn Fn(Gap) -> Result<()>) -> impl Iterator<Item = Result<Cell>> {
        leaves.into_iter().flat_map(move |(link, start)| {
            let (cells, failure) = match self.load(&link, start) {
                Ok(page) => (Some(Self::cells_of(&link, page, start)), None),
                Err(gap) => (None, on_gap(gap).err()),
            };
            cells.into_iter().flatten().map(Ok).chain(failure.map(Err))
        })
    }
}
