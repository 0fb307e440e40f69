//! Checking witnesses, with one look at each file however many members share it.

use std::collections::HashMap;
use std::path::PathBuf;

use collectionfs_common::files::{Fence, Stamp, Witness};
use parking_lot::Mutex;

/// The stamp of each path, as it was when first asked for.
pub struct WitnessCache<'a> {
    fence: &'a Fence,
    seen: Mutex<HashMap<PathBuf, Option<Stamp>>>,
}

impl<'a> WitnessCache<'a> {
    pub fn new(fence: &'a Fence) -> Self {
        Self { fence, seen: Mutex::default() }
    }

    /// Whether each witness's file still has its stamp. A path that leads inside the fence counts as missing.
    pub fn all_hold(&self, witnesses: &[Witness]) -> bool {
        witnesses.iter().all(|witness| {
            let known = self.seen.lock().get(&witness.path).copied();
            let now = known.unwrap_or_else(|| {
                let now = self.fence.trace(&witness.path).allowed().ok().and_then(|_| Stamp::at(&witness.path));
                self.seen.lock().insert(witness.path.clone(), now);
                now
            });
            now == witness.stamp
        })
    }
}
