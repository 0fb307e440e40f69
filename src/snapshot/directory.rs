//! The table of a snapshot's directories. It is computed from the rows, so a new scan of the same sources repairs it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Batch, Record, Slot, Table, TableBuilder};
use serde::{Deserialize, Serialize};

use super::orders::Placements;
use super::path::{bounds_below, directories_above, split};
use super::permissions::Permissions;
use super::row::Row;
use crate::local::Access;
use crate::resolve::Name;

/// One directory of a snapshot. The fields that serde does not skip are the store's format, in this order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Directory {
    /// Empty for the top.
    #[serde(skip)]
    pub path: Name,
    /// The number of rows below the directory, at any depth.
    pub(super) rows: u64,
    /// How many of those rows are members. A directory with none is not shown.
    pub(super) members: u64,
    pub subdirectories: u32,
    /// As stored, the time of the newest member below the directory.
    pub modified: Timestamp,
    pub access: Access,
    /// This and `order` are its [`Placement`](super::orders::Placement). `None` if the listing is sorted by path.
    pub(super) start: Option<u64>,
    pub(super) order: u64,
    /// Equal in two snapshots of a collection if it lists the same inodes in the same order.
    #[serde(skip)]
    pub signature: u64,
}

impl Directory {
    pub(super) fn is_shown(&self) -> bool {
        self.members > 0 || self.path.is_empty()
    }
}

impl Record for Directory {
    type Totals = ();

    fn key(&self) -> &[u8] {
        &self.path
    }

    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(self, value)
    }

    fn decode(slot: Slot) -> Option<Self> {
        Some(Self { path: slot.key.into(), ..postcard::from_bytes(slot.value).ok()? })
    }
}

/// Builds the table of the directories above the rows, and gives the top directory too. With the rows and directories
/// of an `earlier` snapshot, only directories above changed rows are worked out again. Without `placements`, each
/// directory keeps its earlier one.
pub fn build_directories(
    batch: &Batch,
    by_path: &Table<Row>,
    placements: Option<&Placements>,
    permissions: &Permissions,
    earlier: Option<(&Table<Row>, &Table<Directory>)>,
) -> Result<(Table<Directory>, Directory)> {
    let known = earlier.into_iter().flat_map(|(_, directories)| directories.all());
    let mut all: BTreeMap<Name, Directory> =
        known.map(|it| it.map(|it| (it.path.clone(), it))).collect::<Result<_>>()?;
    let none = Table::new(batch.store(), None);
    for path in directories_above_changes(earlier.map_or(&none, |(rows, _)| rows), by_path)? {
        let positions = positions_below(by_path, &path)?;
        let (rows, totals) = (positions.end - positions.start, by_path.totals_in(positions)?);
        let (start, order) = all.remove(&path).map_or((None, 0), |known| (known.start, known.order));
        let (members, modified, access) = (totals.members, totals.newest.unwrap_or_default(), permissions.directory);
        if rows > 0 || path.is_empty() {
            let directory =
                Directory { path, rows, members, subdirectories: 0, modified, access, start, order, signature: 0 };
            all.insert(directory.path.clone(), directory);
        }
    }

    let mut subdirectories = BTreeMap::<Vec<u8>, u32>::new();
    for directory in all.values().filter(|directory| directory.members > 0 && !directory.path.is_empty()) {
        *subdirectories.entry(split(&directory.path).0.into()).or_default() += 1;
    }
    let mut builder = TableBuilder::new(batch);
    for (path, directory) in &mut all {
        directory.subdirectories = subdirectories.get(&**path).copied().unwrap_or(0);
        directory.access = permissions.of_directory(path);
        if let Some(placement) = placements.map(|placements| placements.get(&**path)) {
            (directory.start, directory.order) = (placement.map(|it| it.start), placement.map_or(0, |it| it.order));
        }
        builder.push(directory)?;
    }
    Ok((builder.finish()?, all.pop_first().expect("the top is always worked out").1))
}

/// The top, and each directory above a row that differs.
fn directories_above_changes(old: &Table<Row>, new: &Table<Row>) -> Result<BTreeSet<Name>> {
    let mut directories = BTreeSet::from([Name::default()]);
    old.diff(new, true, &|gap| Err(gap.error), |was, is| {
        for above in was.or(is).iter().flat_map(|cell| directories_above(cell.key())) {
            if directories.contains(above) {
                break;
            }
            directories.insert(above.into());
        }
        Ok(())
    })?;
    Ok(directories)
}

fn positions_below(by_path: &Table<Row>, directory: &[u8]) -> Result<Range<u64>> {
    let [first, end] = bounds_below(directory);
    Ok(if directory.is_empty() { 0..by_path.len() } else { by_path.position_of(&first)?..by_path.position_of(&end)? })
}
