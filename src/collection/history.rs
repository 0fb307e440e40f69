//! Differences between snapshots, also from recent ones whose bytes are no longer kept.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blake3::Hash;
use serde::{Deserialize, Serialize};

use super::Collection;
use crate::error::Result;
use crate::resolve::Name;
use crate::snapshot::{Change, Child, Snapshot, changes};
use crate::text::show;

const MOST_STEPS: usize = 256;
/// The latest step is kept even if it has more.
const MOST_CHANGES: usize = 100_000;

/// One line of a diff.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Difference {
    /// `A`, `M` or `D`.
    pub letter: char,
    /// Escaped, as in every line format.
    pub path: String,
}

/// How to get from the current snapshot back to each recent one. The newest step is first.
#[derive(Default)]
pub struct History(VecDeque<(Hash, Vec<Change>)>);

impl History {
    pub fn record(&mut self, old: Hash, new: Hash, mut changes: Vec<Change>) {
        if old == new {
            return;
        }
        changes.retain(|change| change.before != change.after);
        changes.shrink_to_fit();
        self.0.push_front((old, changes));
        let mut total = 0;
        let fitting = self.0.iter().take(MOST_STEPS).take_while(|(_, changes)| {
            total += changes.len();
            total <= MOST_CHANGES
        });
        self.0.truncate(fitting.count().max(1));
    }

    pub fn ids(&self) -> impl Iterator<Item = Hash> {
        self.0.iter().map(|(id, _)| *id)
    }

    /// The names and hashes that the snapshot `id` had.
    pub fn recall(&self, id: Hash, current: Arc<Snapshot>) -> Option<Contents> {
        let steps = self.ids().position(|past| past == id)? + 1;
        let undone = self.0.iter().take(steps).flat_map(|(_, changes)| changes);
        Some(Contents {
            id,
            base: current,
            except: undone.map(|change| (change.path.clone(), change.before)).collect(),
        })
    }
}

/// The names and hashes of a snapshot: those of `base`, with exceptions.
pub struct Contents {
    id: Hash,
    base: Arc<Snapshot>,
    except: BTreeMap<Name, Option<Hash>>,
}

impl From<Arc<Snapshot>> for Contents {
    fn from(base: Arc<Snapshot>) -> Self {
        Self { id: base.id(), base, except: BTreeMap::new() }
    }
}

impl Contents {
    fn hash_at(&self, path: &[u8]) -> Option<Hash> {
        self.except.get(path).copied().unwrap_or_else(|| match self.base.find(path)? {
            Child::File(member) => Some(*member.document.content.hash()),
            Child::Directory(_) => None,
        })
    }

    fn differences_to(&self, new: &Self) -> Vec<Difference> {
        let changed = changes(&self.base, &new.base).into_iter().filter(|change| change.before != change.after);
        let excepted = self.except.keys().chain(new.except.keys()).cloned();
        let mut suspects: Vec<Name> = changed.map(|change| change.path).chain(excepted).collect();
        suspects.sort();
        suspects.dedup();
        let differing = suspects.iter().filter_map(|path| {
            let letter = match (self.hash_at(path), new.hash_at(path)) {
                (before, after) if before == after => return None,
                (None, _) => 'A',
                (_, None) => 'D',
                _ => 'M',
            };
            Some(Difference { letter, path: show(path) })
        });
        differing.collect()
    }
}

impl Collection {
    pub fn diff(self: &Arc<Self>, from: &str, to: &str) -> Result<Vec<Difference>> {
        Ok(self.contents(from)?.differences_to(&self.contents(to)?))
    }

    /// Waits until the current snapshot's id is not that of `since`, and says what differs.
    /// `None` if `gives_up`, which is asked now and then, says so first.
    pub fn wait(
        self: &Arc<Self>,
        since: &str,
        timeout: Option<Duration>,
        gives_up: impl Fn() -> bool,
    ) -> Result<Option<Vec<Difference>>> {
        const PATIENCE: Duration = Duration::from_secs(5);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.open()?;
        let since = self.contents(since)?;
        let mut state = self.state.lock();
        loop {
            let now = Instant::now();
            match state.shown.current.clone() {
                Some(current) if current.id() != since.id => {
                    drop(state);
                    return Ok(Some(since.differences_to(&current.into())));
                }
                _ if state.closed => return Err(self.closed()),
                _ if deadline.is_some_and(|deadline| deadline <= now) || gives_up() => return Ok(None),
                _ => {
                    _ = self
                        .published
                        .wait_until(&mut state, deadline.map_or(now + PATIENCE, |end| end.min(now + PATIENCE)))
                }
            }
        }
    }
}
