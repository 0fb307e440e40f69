//! Bounds the memory of a list that can grow far beyond the size of its source.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::{Limits, exceeded, show_size};

/// What an entry is taken to cost in memory, besides its names.
const ENTRY_COST: u64 = 256;

/// Counts a list's memory against `process-memory`.
pub struct ListBudget {
    limit: u64,
    spent: u64,
    /// What the list is called in the refusal.
    list: &'static str,
}

impl ListBudget {
    pub fn new(limits: &Limits, list: &'static str) -> Self {
        Self { limit: limits.process_memory, spent: 0, list }
    }

    /// The budget for the paths that lead through links to directories. Two such links at each level double the paths.
    pub fn for_links(limits: &Limits) -> Self {
        Self::new(limits, "the list of the paths that its symbolic links give")
    }

    /// Counts one entry, whose names take `bytes`.
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.spent += ENTRY_COST + bytes as u64;
        if self.spent > self.limit {
            let what = format_args!("{} takes more than {}", self.list, show_size(self.limit));
            return Err(Error::unavailable(exceeded(what, "process-memory")));
        }
        Ok(())
    }
}
