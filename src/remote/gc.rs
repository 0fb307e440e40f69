//! Freeing what no name in a remote needs: whole packs first, and then the unused parts of the others.

use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::is_disk_full;

use super::address::Remote;
use super::format::RETIRED;
use super::live_roots::LiveRoots;
use super::sweep::Sweeper;
use super::upload::Uploaded;

/// A remote with little room is rewritten in steps. This many in a row may free nothing.
const MAX_IDLE_STEPS: u32 = 4;

pub struct GcOptions {
    /// What was written, or lost its name, within this time is spared.
    pub grace: Duration,
    /// The fraction of the remote that may stay unused, to spare rewriting packs.
    pub max_unused: f64,
}

struct Collector<'a> {
    sweeper: Sweeper<'a>,
    uploaded: Uploaded,
}

impl Remote {
    /// Returns by how many bytes the packs and their indexes have shrunk.
    pub fn collect_garbage(&self, &GcOptions { grace, max_unused }: &GcOptions) -> Result<u64> {
        if !self.exists()? {
            return Ok(0);
        }
        let sweeper = Sweeper { remote: self, clock: self.clock()?, grace, freed: 0 };
        let mut collector = Collector { sweeper, uploaded: Uploaded::default() };
        let left = match collector.sweep()? {
            Some(live) if max_unused < 1.0 => collector.repack(live, max_unused)?,
            left => left,
        };
        if let Some(mut live) = left.filter(|_| collector.sweeper.freed > 0) {
            // This merges the indexes again, which the next push would otherwise have to.
            self.indexes(&mut live.packs)?;
        }
        if collector.freed() == 0 && !grace.is_zero() && !self.list(RETIRED)?.is_empty() {
            let grace = humantime::format_duration(grace);
            log::info!(
                "{}: what has lost its name is kept for {grace}; a shorter `--grace` frees it now",
                self.shown()
            );
        }
        Ok(collector.freed())
    }
}

impl Collector<'_> {
    fn sweep(&mut self) -> Result<Option<LiveRoots>> {
        self.sweeper.sweep(&self.uploaded.packs)
    }

    fn freed(&self) -> u64 {
        self.sweeper.freed.saturating_sub(self.uploaded.pack_bytes + self.uploaded.index_bytes)
    }

    /// Rewrites the wasteful packs all at once or, if the remote has no room for that, a few at a time. Gives what the
    /// last sweep did.
    fn repack(&mut self, mut live: LiveRoots, max_unused: f64) -> Result<Option<LiveRoots>> {
        let (remote, mut max_packs) = (self.sweeper.remote, usize::MAX);
        let (mut most_freed, mut idle_steps) = (self.freed(), 0);
        loop {
            let may_rewrite = |pack, files: &_| self.uploaded.packs.contains(&pack) || self.sweeper.is_old(files);
            let mut plan = remote.plan_repack(&live, max_unused, may_rewrite)?;
            if plan.packs.is_empty() {
                return Ok(Some(live));
            }
            let is_whole = plan.packs.len() <= max_packs;
            plan.packs.truncate(max_packs);
            let repacked = remote.repack(&plan, &mut self.uploaded);
            // After a failure, this deletes the new packs that did arrive.
            let swept = self.sweep();
            idle_steps = if self.freed() > most_freed { 0 } else { idle_steps + u32::from(repacked.is_ok()) };
            most_freed = most_freed.max(self.freed());
            max_packs = match repacked {
                Ok(()) if is_whole => return swept,
                Ok(()) => 2 * plan.packs.len(),
                Err(error) if plan.packs.len() > 1 && idle_steps < MAX_IDLE_STEPS && may_lack_room(&error) => {
                    plan.packs.len() / 2
                }
                Err(error) => {
                    let message = format!("{}; some packs that are partly in use were not rewritten", error.message());
                    return Err(error.reworded(message));
                }
            };
            let Some(left) = swept? else { return Ok(None) };
            live = left;
        }
    }
}

/// Servers have no common way to say that they are full, so any error that is not transient may mean that.
fn may_lack_room(error: &Error) -> bool {
    is_disk_full(error) || !error.may_pass()
}
