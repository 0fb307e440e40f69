//! Freeing what no name in a remote needs: whole packs first, and then the unused parts of the others.

use std::time::Duration;

use collectionfs_common::error::{Error, Result};

use super::address::Remote;
use super::sweep::Sweeper;
use super::upload::Uploaded;

pub struct GcOptions {
    /// What was written, or lost its name, within this time is spared.
    pub grace: Duration,
    /// The fraction of the remote that may stay unused, to spare rewriting packs.
    pub max_unused: f64,
}

impl Remote {
    /// Returns by how many bytes the packs and their indexes have shrunk.
    pub fn collect_garbage(&self, &GcOptions { grace, max_unused }: &GcOptions) -> Result<u64> {
        if !self.exists()? {
            return Ok(0);
        }
        let mut sweeper = Sweeper { remote: self, clock: self.clock()?, grace, freed: 0 };
        let (mut uploaded, mut max_packs, mut is_done) = (Uploaded::default(), usize::MAX, max_unused >= 1.0);
        while let Some(mut live) = sweeper.sweep(&uploaded.packs)? {
            let may_rewrite = |pack, files: &_| uploaded.packs.contains(&pack) || sweeper.is_old(files);
            let plan = if is_done { None } else { Some(self.plan_repack(&live, max_unused, may_rewrite)?) };
            let Some(mut plan) = plan.filter(|plan| !plan.packs.is_empty()) else {
                if sweeper.freed > 0 {
                    // This merges the indexes again, which the next push would otherwise have to.
                    self.indexes(&mut live.packs)?;
                }
                break;
            };
            let (wanted, freed_before) = (plan.packs.len(), sweeper.freed);
            plan.packs.truncate(max_packs);
            match self.repack(&plan, &mut uploaded) {
                Ok(()) if plan.packs.len() == wanted => is_done = true,
                // A round that frees nothing would be followed by the same round.
                Ok(()) => is_done = sweeper.sweep(&uploaded.packs)?.is_none() || sweeper.freed == freed_before,
                // The remote may be too full for so many new packs. The next sweep deletes those that did arrive.
                Err(error) if plan.packs.len() > 1 && may_lack_room(&error) => max_packs = plan.packs.len() / 2,
                Err(error) => {
                    let _ = sweeper.sweep(&uploaded.packs).inspect_err(|error| log::debug!("{}", error.message()));
                    let message = format!("{}; packs that are partly in use were not rewritten", error.message());
                    return Err(error.reworded(message));
                }
            }
        }
        Ok(sweeper.freed.saturating_sub(uploaded.bytes))
    }
}

/// Servers have no common way to say that they are full, so any refusal that will not pass may mean that.
fn may_lack_room(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)) || !error.may_pass()
}
