//! Making a snapshot of a draft's rows.

use collectionfs_common::error::{Diagnostic, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Batch, Table, TableBuilder};

use super::directory::build_directories;
use super::orders::Orders;
use super::permissions::Permissions;
use super::row::{Row, Skipped};
use super::tree::{Basis, Contents, LazyId, Snapshot};
use crate::uri::Layout;

/// All that a snapshot is made from.
pub struct Ingredients<'a> {
    /// In collection order, by their names at the source.
    pub rows: &'a Table<Row>,
    pub layout: Layout,
    /// The extension that a filter gives every name.
    pub extension: Option<&'a str>,
    /// The names are sorted, and are those of files that exist side by side.
    pub from_directory: bool,
    pub skipped: Vec<Diagnostic>,
    pub permissions: &'a Permissions,
    /// The store has the members' bytes.
    pub copied: bool,
    pub taken: Timestamp,
}

impl Snapshot {
    /// Makes a snapshot. If the rows are from a directory and keep their names, the work is in proportion to what
    /// differs from `earlier` and to the number of directories. A damaged `earlier` is ignored.
    pub fn assemble(batch: &Batch, ingredients: &Ingredients, earlier: Option<&Self>) -> Result<Self> {
        match Self::assemble_once(batch, ingredients, earlier) {
            Err(error) if error.is_damage() && earlier.is_some() => Self::assemble_once(batch, ingredients, None),
            assembled => assembled,
        }
    }

    fn assemble_once(batch: &Batch, ingredients: &Ingredients, earlier: Option<&Self>) -> Result<Self> {
        let &Ingredients { rows, layout, from_directory, permissions, copied, taken, .. } = ingredients;
        let basis = Basis { rows: rows.clone(), layout: layout as u8, from_directory };
        let (orders, placements, id) = match earlier.filter(|earlier| earlier.basis.as_ref() == Some(&basis)) {
            Some(earlier) => (earlier.orders().clone(), None, earlier.id.clone()),
            None => {
                let (orders, placements) = Orders::new(batch, rows, layout, ingredients.extension, from_directory)?;
                (orders, Some(placements), LazyId::default())
            }
        };
        let earlier = earlier.map(|earlier| (&earlier.orders().by_path, &earlier.contents.directories));
        let (directories, top) = build_directories(batch, &orders.by_path, placements.as_ref(), permissions, earlier)?;
        let skipped = TableBuilder::build(batch, ingredients.skipped.iter().cloned().map(Skipped).map(Ok))?;
        let Permissions { lists, narrowed, .. } = *permissions;
        Ok(Self::new(Contents { orders, directories, top, skipped, lists, narrowed, copied }, Some(basis), taken, id))
    }
}
