//! A snapshot's rows in each of the three orders that readers need.
//!
//! Equal tables are stored once. For a directory with the default layout, all three are the draft's own.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_store::{Batch, Link, Store, Table, TableBuilder};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::layout::PathAssigner;
use super::path::{INFO, below, bounds_below, join, top_of};
use super::row::Row;
use crate::resolve::Names;
use crate::uri::Layout;

#[derive(Clone, PartialEq)]
pub struct Orders {
    /// In collection order.
    pub in_order: Table<Row>,
    pub by_path: Table<Row>,
    /// In the order that `find` would meet them: the rows below a directory lie together, where its first member
    /// stands.
    pub listing: Table<Row>,
}

/// The top links of [`Orders`]. The fields are part of the formats of the store and of remotes, in this order.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct OrderLinks {
    in_order: Option<Link>,
    by_path: Option<Link>,
    listing: Option<Link>,
}

impl OrderLinks {
    /// The links of the tables that are not empty.
    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        [&self.in_order, &self.by_path, &self.listing].into_iter().flatten()
    }

    pub fn into_orders(self, store: &Arc<Store>) -> Orders {
        let [in_order, by_path, listing] =
            [self.in_order, self.by_path, self.listing].map(|top| Table::new(store, top));
        Orders { in_order, by_path, listing }
    }
}

/// How a directory lies in a `listing` that is not sorted by path.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    /// The position of its first row.
    pub start: u64,
    /// A hash of its entries' names in their order, or 0 if that is the order of their paths.
    pub order: u64,
}

/// By the directory's path.
pub type Placements = HashMap<Vec<u8>, Placement>;

impl Orders {
    /// Gives the rows their paths, and orders them. `from_directory` promises that the names are sorted and cannot
    /// clash, being those of files that exist side by side.
    pub fn new(
        batch: &Batch,
        rows: &Table<Row>,
        layout: Layout,
        extension: Option<&str>,
        from_directory: bool,
    ) -> Result<(Self, Placements)> {
        let all = |table: &Table<Row>| Self { in_order: table.clone(), by_path: table.clone(), listing: table.clone() };
        if from_directory && layout == Layout::Tree && extension.is_none() && !uses_info_name(rows)? {
            return Ok((all(rows), Placements::new()));
        }
        let (mut assigner, mut is_member) =
            (PathAssigner::new(layout, rows.len()).with_extension(extension), Vec::new());
        for cell in rows.cells(0..rows.len()) {
            let cell = cell?;
            assigner.push(cell.key());
            is_member.push(cell.decode(Row::decode_content_name)?.is_some());
        }
        let (paths, renames) = assigner.finish();
        let renamed = || rows.all().zip(paths.iter()).map(|(row, path)| Ok(Row { name: path.into(), ..row? }));
        let in_order = if renames { TableBuilder::build(batch, renamed())? } else { rows.clone() };
        if paths.iter().is_sorted() {
            return Ok((all(&in_order), Placements::new()));
        }

        let mut sorted: Vec<u32> = (0..paths.len() as u32).collect();
        sorted.par_sort_unstable_by_key(|&position| paths.get(position as usize));
        let mut builder = ListingBuilder { paths, is_member, listed: Vec::new(), placements: Placements::new() };
        builder.enter(b"", &sorted);
        let ListingBuilder { paths, listed, placements, .. } = builder;
        drop(paths);
        let by_path = in_order.permuted(batch, &sorted)?;
        let listing = if listed == sorted { by_path.clone() } else { in_order.permuted(batch, &listed)? };
        Ok((Self { in_order, by_path, listing }, placements))
    }

    pub(super) fn links(&self) -> OrderLinks {
        let [in_order, by_path, listing] = [&self.in_order, &self.by_path, &self.listing].map(|it| it.top().cloned());
        OrderLinks { in_order, by_path, listing }
    }

    pub fn is_sound(&self) -> Result<bool> {
        let in_order = &self.in_order;
        let is_sound = |other: &Table<Row>| if other == in_order { Ok(true) } else { other.is_sound() };
        Ok(in_order.is_sound()? && is_sound(&self.by_path)? && is_sound(&self.listing)?)
    }
}

/// Whether sorted rows have a `.collection`, which must be renamed.
fn uses_info_name(rows: &Table<Row>) -> Result<bool> {
    let [first, end] = bounds_below(INFO);
    Ok(rows.find(INFO)?.is_some() || rows.position_of(&first)? < rows.position_of(&end)?)
}

/// Works out the order of `listing`. Rows are known by their positions in collection order.
struct ListingBuilder {
    paths: Names,
    is_member: Vec<bool>,
    listed: Vec<u32>,
    placements: Placements,
}

impl ListingBuilder {
    /// Lists the rows below a directory, which are given in the order of their paths.
    fn enter(&mut self, directory: &[u8], rows: &[u32]) {
        // For each entry: its first member or else its first row, and its part of `rows`.
        let (mut entries, mut next) = (Vec::new(), 0);
        for entry in rows.chunk_by(|a, b| self.entry_name(directory, *a) == self.entry_name(directory, *b)) {
            let first = entry.iter().min_by_key(|&&row| (!self.is_member[row as usize], row)).copied().unwrap_or(0);
            entries.push((first, next, next + entry.len() as u32));
            next += entry.len() as u32;
        }
        let shown = |entries: &[(u32, u32, u32)]| {
            let mut hasher = blake3::Hasher::new();
            for &(first, ..) in entries.iter().filter(|entry| self.is_member[entry.0 as usize]) {
                hasher.update(self.entry_name(directory, first)).update(b"/");
            }
            u64::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0])
        };
        let in_path_order = shown(&entries);
        entries.sort_unstable();
        let placement = Placement { start: self.listed.len() as u64, order: shown(&entries) ^ in_path_order };
        self.placements.insert(directory.into(), placement);

        for (first, start, end) in entries {
            let name = self.entry_name(directory, first);
            match below(directory, self.paths.get(first as usize)) == Some(name) {
                true => self.listed.push(first),
                false => self.enter(&join(directory, name), &rows[start as usize..end as usize]),
            }
        }
    }

    /// The name of the file or subdirectory of `directory` that a row is or lies in.
    fn entry_name(&self, directory: &[u8], row: u32) -> &[u8] {
        top_of(below(directory, self.paths.get(row as usize)).unwrap_or_default())
    }
}
