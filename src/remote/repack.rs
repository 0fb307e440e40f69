//! Choosing the packs that hold too much that is not needed, and moving the live roots out of them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{PackName, failpoint};

use super::address::Remote;
use super::export::PackedMaps;
use super::fetch::Fetcher;
use super::files::for_each;
use super::format::{Placement, PushedRoot};
use super::live_roots::{LiveRoot, LiveRoots};
use super::packs::PackFiles;
use super::relocate::relocate;
use super::upload::Uploaded;
use super::usage::Usage;

/// What a `gc` is to rewrite.
pub struct RepackPlan {
    /// The packs to empty, the most wasteful first.
    pub packs: Vec<PackName>,
    /// The roots that can be read, each with the placement to read it from, the newest first.
    roots: Vec<(PushedRoot, Placement)>,
}

impl Remote {
    /// Chooses among the packs that `may_rewrite` accepts, until at most the fraction `max_unused` of the remote would
    /// be unused.
    pub(super) fn plan_repack(
        &self,
        live: &LiveRoots,
        max_unused: f64,
        may_rewrite: impl Fn(PackName, &PackFiles) -> bool,
    ) -> Result<RepackPlan> {
        let (fetcher, mut usage, mut roots) = (Fetcher::uncached(self), Usage::default(), Vec::new());
        // These cannot be emptied, since a root that needs them cannot be moved.
        let mut stuck = BTreeSet::<PackName>::new();
        for LiveRoot { root, placements, .. } in live.roots.values() {
            let is_archived = |pack| live.packs.0.get(pack).is_some_and(PackFiles::is_archived);
            let read = match placements.iter().find(|placement| live.packs.has(placement)) {
                None => Err(self.damaged("a pack is missing")),
                Some(whole) if whole.packs.iter().any(is_archived) => Err(Error::unavailable("a pack is archived")),
                Some(whole) => usage.add(&fetcher, whole).map(|()| whole),
            };
            match read {
                Ok(placement) => roots.push((root.clone(), placement.clone())),
                Err(error) if error.may_pass() => return Err(error),
                Err(error) => {
                    self.warn_of_stuck(root, &error);
                    stuck.extend(placements.iter().flat_map(|placement| &placement.packs));
                }
            }
        }
        // The newest snapshot is the likeliest to be read, so its members are written first, and lie together.
        roots.sort_by_key(|(root, _)| Reverse(root.record.as_ref().map(|record| record.pushed)));

        let (used, mut sizes, mut unsound) = (usage.used_bytes(), BTreeMap::new(), Vec::new());
        for (&pack, files) in live.packs.0.iter().filter(|(it, _)| used.contains_key(it) && !stuck.contains(it)) {
            match &files.pack {
                // No push relies on a pack that has lost its index, and moving out of it gives its objects one again.
                Some(_) if !files.is_sound() => unsound.push(pack),
                Some(file) if may_rewrite(pack, files) => _ = sizes.insert(pack, file.size),
                _ => {}
            }
        }
        Ok(RepackPlan { packs: choose(&usage, &sizes, unsound, max_unused), roots })
    }

    /// Gives a new placement to each root that needs one of the plan's packs. It deletes nothing.
    pub(super) fn repack(&self, plan: &RepackPlan, uploaded: &mut Uploaded) -> Result<()> {
        let (emptied, mut packs) = (BTreeSet::from_iter(&plan.packs), self.packs()?);
        let mut indexes = self.indexes(&mut packs)?;
        indexes.retain(|pack, _| !emptied.contains(pack));
        let stays = |pack| packs.is_usable(pack) && !emptied.contains(&pack);
        let moving = plan.roots.iter().filter(|(_, old)| old.packs.iter().any(|pack| emptied.contains(pack)));
        let (roots, old): (Vec<_>, Vec<_>) = moving.map(|(root, placement)| (root, placement.clone())).unzip();
        let new =
            self.with_packer(indexes, uploaded, |packer| relocate(self, &old, &stays, &PackedMaps::new(), packer))?;
        failpoint::reached("packs-rewritten");
        let record = |(root, new): &(&PushedRoot, Result<Placement>)| match new {
            Ok(new) => self.record_placement(root, new).inspect(|()| failpoint::reached("placement-recorded")),
            Err(error) => {
                self.warn_of_stuck(root, error);
                Ok(())
            }
        };
        for_each(&Vec::from_iter(roots.into_iter().zip(new)), record).map(drop)
    }

    fn warn_of_stuck(&self, root: &PushedRoot, error: &Error) {
        log::warn!("{}: the packs of {} are not rewritten: {}", self.shown(), root.outline.id, error.message());
    }
}

/// Adds to `chosen` some of the packs that have `sizes`, the most wasteful first.
fn choose(usage: &Usage, sizes: &BTreeMap<PackName, u64>, mut chosen: Vec<PackName>, max_unused: f64) -> Vec<PackName> {
    let used = usage.used_bytes();
    let all_used: u64 = used.values().sum();
    let is_too_much = |unused: u64| unused as f64 > max_unused * (all_used + unused) as f64;
    // Emptying a pack leaves unused pages in others, so the waste is counted again after each round.
    loop {
        let emptied = BTreeSet::from_iter(chosen.iter().copied());
        let superseded = usage.bytes_superseded(&emptied);
        let unused_in = |pack, size: u64| {
            size.saturating_sub(used[pack].saturating_sub(superseded.get(pack).copied().unwrap_or(0)))
        };
        let others = sizes.iter().filter(|(pack, _)| !emptied.contains(pack));
        let mut others = Vec::from_iter(others.map(|(pack, &size)| (*pack, size, unused_in(pack, size))));
        others.sort_by_key(|&(_, size, unused)| Reverse((unused << 32).div_ceil(size.max(1))));
        let mut all_unused: u64 = others.iter().map(|(.., unused)| unused).sum();
        if !is_too_much(all_unused) {
            return chosen;
        }
        for (pack, _, unused) in others {
            if is_too_much(all_unused) {
                chosen.push(pack);
                all_unused -= unused;
            }
        }
    }
}
