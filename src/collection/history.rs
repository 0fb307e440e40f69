//! The names and hashes of recent snapshots whose bytes are no longer kept, and differences between snapshots.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_common::text::show;
use serde::{Deserialize, Serialize};

use crate::resolve::Name;
use crate::snapshot::{Change, LazyId, Snapshot};

const MAX_STEPS: usize = 256;
/// The most changed paths in all steps together. The latest step is kept even if it alone has more.
const MAX_CHANGES: usize = 100_000;

/// One line of a diff.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiffLine {
    /// `A`, `M` or `D`.
    pub letter: char,
    /// Escaped, as in every line format.
    pub path: String,
}

/// How to get from the current snapshot back to each recent one. The newest step is first.
#[derive(Clone, Default)]
pub struct History(VecDeque<(LazyId, Arc<[Change]>)>);

impl History {
    pub fn record(&mut self, old: &Snapshot, new: &Snapshot, changes: &[Change]) {
        if Arc::ptr_eq(old.lazy_id(), new.lazy_id()) {
            return;
        }
        let of_bytes = changes.iter().filter(|change| change.before != change.after);
        self.0.push_front((old.lazy_id().clone(), of_bytes.cloned().collect()));
        let mut total = 0;
        let fitting = self.0.iter().take(MAX_STEPS).take_while(|(_, changes)| {
            total += changes.len();
            total <= MAX_CHANGES
        });
        self.0.truncate(fitting.count().max(1));
    }

    /// Those ids of the recent snapshots that have been worked out.
    pub fn ids(&self) -> impl Iterator<Item = Hash> {
        self.0.iter().filter_map(|(id, _)| id.get().copied())
    }

    /// Rebuilds the names and hashes of a recent snapshot by undoing the steps since.
    pub fn rebuild(&self, id: Hash, current: Arc<Snapshot>) -> Option<MemberHashes> {
        let steps = self.0.iter().position(|(past, _)| past.get() == Some(&id))? + 1;
        let undone = self.0.iter().take(steps).flat_map(|(_, changes)| changes.iter());
        let except = undone.map(|change| (change.path.clone(), change.before)).collect();
        Some(MemberHashes { id: Some(id), base: current, except })
    }
}

/// The names and hashes of a snapshot: those of `base`, with exceptions.
pub struct MemberHashes {
    /// `None` if there are no exceptions, so that the id is that of `base`.
    id: Option<Hash>,
    base: Arc<Snapshot>,
    except: BTreeMap<Name, Option<Hash>>,
}

/// What differs between any two snapshots. Only pages are read, and no member.
pub fn differences(old: &Snapshot, new: &Snapshot) -> Result<Vec<DiffLine>> {
    let [old, new] = [old, new].map(|snapshot| MemberHashes::from(Arc::new(snapshot.clone())));
    old.differences_to(&new)
}

impl From<Arc<Snapshot>> for MemberHashes {
    fn from(base: Arc<Snapshot>) -> Self {
        Self { id: None, base, except: BTreeMap::new() }
    }
}

impl MemberHashes {
    pub fn id(&self) -> Result<Hash> {
        self.id.map_or_else(|| self.base.id(), Ok)
    }

    /// `None` if the snapshot's bytes are no longer kept.
    pub fn into_snapshot(self) -> Option<Arc<Snapshot>> {
        self.id.is_none().then_some(self.base)
    }

    fn hash_at(&self, path: &[u8]) -> Result<Option<Hash>> {
        let in_base = || Ok(self.base.find_member(path)?.map(|member| *member.document.content.hash()));
        self.except.get(path).copied().map_or_else(in_base, Ok)
    }

    pub fn differences_to(&self, new: &Self) -> Result<Vec<DiffLine>> {
        let changes = self.base.changes_to(&new.base)?.into_iter();
        let mut hashes: BTreeMap<Name, _> =
            changes.map(|change| (change.path, (change.before, change.after))).collect();
        for path in self.except.keys().chain(new.except.keys()) {
            hashes.insert(path.clone(), (self.hash_at(path)?, new.hash_at(path)?));
        }
        let differing = hashes.iter().filter_map(|(path, hashes)| {
            let letter = match hashes {
                (before, after) if before == after => return None,
                (None, _) => 'A',
                (_, None) => 'D',
                _ => 'M',
            };
            Some(DiffLine { letter, path: show(path) })
        });
        Ok(differing.collect())
    }
}
