//! Drafts: the state of a collection's sources as one scan found it.

use std::collections::BTreeMap;
use std::ops::Range;

use collectionfs_common::error::{Diagnostic, Result, Tally};
use collectionfs_common::files::{FileDependency, Timestamp};
use collectionfs_store::{Batch, Table};

use super::scope::Scope;
use crate::local::{Access, PermissionMask};
use crate::resolve::{ListedDirectory, Name};
use crate::snapshot::path::bounds_below;
use crate::snapshot::{Ingredients, Permissions, Row, RowTotals, Snapshot};
use crate::uri::Layout;

/// What a snapshot is assembled from, and what the next scan starts from. It may hold bad members
/// whatever `on-error` says, so that a failed capture's work is not done again.
#[derive(Clone)]
pub struct Draft {
    pub rows: Table<Row>,
    /// The entries of the source that cannot be members, such as a dangling link.
    pub skipped: BTreeMap<Name, Diagnostic>,
    /// Warnings about the source as a whole. Those about a member are in its row.
    pub warnings: Vec<Diagnostic>,
    pub layout: Layout,
    /// The extension that a filter gives every name.
    pub extension: Option<String>,
    /// The id of the commit, for a git revision.
    pub commit: Option<String>,
    pub stable: bool,
    /// A row's name may differ from its file's, as with `decompress=yes`. Names can then repeat, and a row cannot be
    /// found by its file's path.
    pub is_renamed: bool,
    /// The source can change with no local file changing, so it must be polled.
    pub silent: bool,
    /// Other users may see the list of members, unless the mode of a listed directory or dependency forbids it.
    pub public: bool,
    /// The catalog or archive that the list was read from.
    pub dependencies: Vec<FileDependency>,
    /// The directories that were listed. Empty unless the source is a directory, whose rows are sorted by name.
    pub directories: BTreeMap<Name, ListedDirectory>,
    /// The symbolic links in those directories. A target can change while no directory's fingerprint does.
    pub links: BTreeMap<Name, FileDependency>,
}

/// The rows of a draft that one part of a scope covers.
pub(super) struct Span {
    /// The least name after the span. `None` if the span runs to the end.
    pub end: Option<Vec<u8>>,
    pub positions: Range<u64>,
}

impl Draft {
    /// A draft with rows and no knowledge of the source's listing, such as one loaded from the store.
    pub fn of_rows(rows: Table<Row>) -> Self {
        let (skipped, warnings, dependencies, directories, links, extension) = Default::default();
        let (layout, stable, silent, public) = (Layout::Tree, true, false, false);
        Self {
            rows,
            skipped,
            warnings,
            layout,
            extension,
            commit: None,
            stable,
            is_renamed: false,
            silent,
            public,
            dependencies,
            directories,
            links,
        }
    }

    pub fn is_directory(&self) -> bool {
        !self.directories.is_empty()
    }

    /// Widens `scope` to one that can be scanned by itself. The methods below accept only scopes that this has returned.
    pub fn fit(&self, scope: Scope) -> Scope {
        if self.is_directory() && !self.is_renamed {
            scope.fitted(|path| self.directories.contains_key(path))
        } else {
            Scope::Everything
        }
    }

    /// The ranges of rows that `scope` covers, in the order of the rows.
    pub(super) fn spans(&self, scope: &Scope) -> Result<Vec<Span>> {
        let Scope::Paths(paths) = scope else { return Ok(vec![Span { end: None, positions: 0..self.rows.len() }]) };
        let at_and_below = |path: &Name| [[path.to_vec(), [path, &[0][..]].concat()], bounds_below(path)];
        let mut bounds: Vec<_> = paths.iter().flat_map(at_and_below).collect();
        bounds.sort_unstable();
        let span = |[first, end]: [Vec<u8>; 2]| {
            Ok(Span { positions: self.rows.position_of(&first)?..self.rows.position_of(&end)?, end: Some(end) })
        };
        bounds.into_iter().map(span).collect()
    }

    /// Calls `each` with the rows in a scope whose totals are `wanted`. A page with no such row is not loaded.
    pub fn select(&self, scope: &Scope, wanted: impl Fn(&RowTotals) -> bool, mut each: impl FnMut(Row)) -> Result<()> {
        self.spans(scope)?.into_iter().try_for_each(|span| self.rows.select(span.positions, &wanted, &mut each))
    }

    /// The error of each dropped row in a scope.
    pub fn dropped(&self, scope: &Scope) -> Result<Vec<Diagnostic>> {
        let mut errors = Vec::new();
        self.select(scope, |totals| totals.dropped > 0, |row| errors.extend(row.outcome.err().map(|it| it.error)))?;
        Ok(errors)
    }

    /// One pair for each kind of warning about the source or the members in `scope`: its message, and the line that
    /// reports it.
    pub fn warnings(&self, scope: &Scope) -> Result<Vec<(String, String)>> {
        let mut tally = Tally::default();
        self.warnings.iter().for_each(|warning| tally.add(warning));
        self.select(
            scope,
            |totals| totals.warnings > 0,
            |row| row.provenance.diagnostics.iter().for_each(|it| tally.add(it)),
        )?;
        Ok(tally.lines().collect())
    }

    /// Makes a snapshot of the draft. `permission_mask` is present if other users can enter the mount. An `earlier` snapshot
    /// saves work, and does not affect the result.
    pub fn assemble(
        &self,
        batch: &Batch,
        copied: bool,
        permission_mask: Option<&PermissionMask>,
        earlier: Option<&Snapshot>,
    ) -> Result<Snapshot> {
        let ingredients = Ingredients {
            rows: &self.rows,
            layout: self.layout,
            extension: self.extension.as_deref(),
            from_directory: self.is_directory() && !self.is_renamed,
            skipped: self.skipped.values().cloned().collect(),
            permissions: &self.permissions(permission_mask),
            copied,
            taken: Timestamp::now(),
        };
        Snapshot::assemble(batch, &ingredients, earlier)
    }

    /// Who may see the directories and lists. A list names every member, so it is closed to whoever cannot read one.
    fn permissions(&self, permission_mask: Option<&PermissionMask>) -> Permissions {
        let narrowed = |access: Access, listing: &FileDependency| {
            permission_mask.map_or(access, |it| it.narrow(access, &listing.path))
        };
        let listings = self
            .directories
            .values()
            .map(|directory| &directory.dependency)
            .chain(self.dependencies.iter().filter(|it| it.fingerprint.is_some()));
        let names =
            listings.fold(Access::ours(if self.public || permission_mask.is_none() { 0o444 } else { 0o400 }), narrowed);
        let mirrored = self.directories.iter().filter(|_| self.layout == Layout::Tree);
        let closed = permission_mask.map_or(0, |_| self.rows.totals().closed);
        Permissions {
            mirrored: mirrored.map(|(name, it)| (name.clone(), narrowed(it.access, &it.dependency))).collect(),
            directory: names.searchable(),
            lists: Access { mode: names.mode & !closed, ..names },
            narrowed: permission_mask.is_some(),
        }
    }
}
