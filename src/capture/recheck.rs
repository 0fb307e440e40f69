//! The recheck, which tells whether what a scan read is a state that existed at one moment.

use std::ops::Range;

use collectionfs_common::error::Result;
use collectionfs_common::files::{ExcludedPaths, FileIdentity, Fingerprint};
use rayon::prelude::*;

use super::dependencies::DependencyChecker;
use super::draft::Draft;
use super::rows::PoolLookup;
use super::scope::Scope;
use crate::local::{Bottleneck, in_parallel};
use crate::resolve::Name;

/// The rows that one thread takes at a time.
const ROWS_PER_TASK: usize = 1024;

/// The directories and links in `scope` that have changed since `draft` was made. If the catalog or archive has
/// changed, everything is stale.
pub fn stale_listings(draft: &Draft, scope: &Scope, excluded_paths: &ExcludedPaths) -> Scope {
    let checker = DependencyChecker::new(excluded_paths, draft.rows.store());
    if draft.dependencies.iter().any(|file| checker.check_file(file).is_stale) {
        return Scope::Everything;
    }
    let listings = draft.directories.iter().map(|(name, directory)| (name, &directory.dependency)).chain(&draft.links);
    let mut stale = Scope::default();
    listings
        .filter(|(name, dependency)| scope.covers(name) && !dependency.still_holds())
        .for_each(|(name, _)| stale.add(name.clone()));
    stale
}

/// Whether a directory in `scope` has gone or been replaced. Its members are read by path, so `draft` may then have
/// some from the old directory and some from the new, or lack those that were deleted with the old.
pub fn has_replaced_directory(draft: &Draft, scope: &Scope) -> bool {
    let identity_at = |path| std::fs::metadata(path).ok().map(|found| FileIdentity::of(&found));
    let mut in_scope = draft.directories.iter().filter(|(name, _)| scope.covers(name));
    in_scope.any(|(_, directory)| identity_at(&directory.dependency.path) != Some(directory.identity))
}

/// The rows in `scope` whose files or local dependencies have changed. Rows from the pool are left out, since they are
/// meant to stay as they were.
pub fn stale_rows(
    draft: &Draft,
    scope: &Scope,
    pool: Option<PoolLookup>,
    excluded_paths: &ExcludedPaths,
) -> Result<Scope> {
    let dependencies = DependencyChecker::new(excluded_paths, draft.rows.store());
    let stale_in = |positions: Range<u64>| {
        let mut stale = Vec::new();
        for row in draft.rows.records(positions) {
            let row = row?;
            let holds = row.locator().path().is_none_or(|path| Fingerprint::at(path) == row.provenance.fingerprint)
                && !dependencies.check(&row.provenance.dependencies)?.is_stale;
            if !holds && pool.zip(row.locator().key()).map_or(Ok(None), |(pool, key)| pool(key))?.is_none() {
                stale.push(row.name);
            }
        }
        Ok(stale)
    };
    let in_steps = |all: Range<u64>| {
        all.clone().step_by(ROWS_PER_TASK).map(move |start| start..all.end.min(start + ROWS_PER_TASK as u64))
    };
    let steps: Vec<_> = draft.spans(scope)?.into_iter().flat_map(|span| in_steps(span.positions)).collect();
    let names: Vec<Vec<Name>> =
        in_parallel(steps.len(), Bottleneck::Disk, || steps.into_par_iter().map(stale_in).collect::<Result<_>>())?;
    let mut stale = Scope::default();
    names.into_iter().flatten().for_each(|name| stale.add(name));
    Ok(stale)
}
