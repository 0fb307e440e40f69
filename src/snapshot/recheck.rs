//! The second look, which tells whether what was read is a state that existed at one moment.

use std::ops::Range;

use rayon::prelude::*;

use super::capture::Pooled;
use super::draft::{Draft, Row, Scope};
use super::examine::WitnessCache;
use super::threads::in_parallel;
use crate::local::{Fence, Stamp};
use crate::resolve::Name;

/// What in `scope` is no longer as `draft` has it.
pub fn second_look(draft: &Draft, scope: &Scope, pooled: Option<Pooled>, fence: &Fence) -> Scope {
    let witnesses = WitnessCache::new(fence);
    if !witnesses.all_hold(&draft.witnesses) {
        return Scope::Everything;
    }
    let is_stale = |row: &&Row| {
        let provenance = row.provenance();
        let holds = provenance.locator.path().is_none_or(|path| Stamp::at(&path) == provenance.stamp)
            && witnesses.all_hold(provenance.inputs());
        !holds && pooled.zip(provenance.locator.key()).is_none_or(|(pooled, key)| pooled(&key).is_none())
    };
    let ranges = draft.ranges_in(scope);
    let rows = ranges.par_iter().flat_map(|range| &draft.rows[range.clone()]).filter(is_stale);
    let count = ranges.iter().map(Range::len).sum();
    let stale_rows: Vec<Name> = in_parallel(count, || rows.map(|row| row.name.clone()).collect());
    let listings = draft.directories.iter().map(|(name, directory)| (name, &directory.witness)).chain(&draft.links);
    let stale_listings = listings.filter(|(name, witness)| scope.covers(name) && !witness.still_holds());
    let mut stale = Scope::default();
    stale_listings.map(|(name, _)| name.clone()).chain(stale_rows).for_each(|name| stale.add(name));
    stale
}
