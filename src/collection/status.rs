//! What `status` says of a collection. The field names are those of its JSON.

use collectionfs_common::uri;
use serde::{Deserialize, Serialize};

use super::state::{Collection, Following};
use crate::snapshot::Snapshot;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Nobody has asked for it yet.
    Unopened,
    /// Its first snapshot is being taken.
    Opening,
    /// It has no snapshot, for the reason in `failure`.
    Failed,
    Stable,
    Live,
    /// It serves what its `snapshot` option names.
    Pinned,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CollectionStatus {
    pub name: String,
    pub uri: Option<String>,
    pub state: Phase,
    pub id: Option<String>,
    pub members: u64,
    pub bytes: u64,
    /// Seconds since the snapshot was taken.
    pub age: Option<u64>,
    /// The lines of `.collection/errors`: dropped and skipped members, and a failure.
    pub errors: u64,
    /// Why the newest capture failed, or else why reads are failing.
    pub failure: Option<String>,
    /// The daemon of an earlier release reports neither this nor the next.
    #[serde(default)]
    pub read_errors: u64,
    #[serde(default)]
    pub fetched_bytes: u64,
    pub settled: bool,
    /// Why it polls, if it does.
    pub polling: Option<String>,
    /// During a capture: the members done, and all of them.
    pub progress: Option<(u64, u64)>,
}

impl Collection {
    /// This may take a pass over the members, to work out the snapshot's id.
    pub fn status(&self) -> CollectionStatus {
        let state = self.state.lock();
        let (shown, definition, following) = (state.shown.clone(), state.definition.clone(), state.following.clone());
        let (capturing, settled) = (state.capturing, state.settled);
        drop(state);
        let current = shown.current.as_deref();
        let (id, (members, bytes)) = (current.map(Snapshot::id).transpose(), current.map_or((0, 0), Snapshot::size));
        let failing_reads = self.read_stats.failure().map(|error| format!("reads are failing: {error}"));
        CollectionStatus {
            name: self.name.clone(),
            uri: definition.uri.as_ref().ok().map(|uri| uri::without_credentials(&uri.source).into()),
            state: match (current, &following) {
                (None, _) if capturing => Phase::Opening,
                (None, _) if shown.failure.is_some() => Phase::Failed,
                (None, _) => Phase::Unopened,
                _ if definition.snapshot.is_some() => Phase::Pinned,
                (_, Following::No) => Phase::Stable,
                _ => Phase::Live,
            },
            id: id.as_ref().ok().and_then(|id| id.map(|id| id.to_string())),
            members,
            bytes,
            age: current.map(|snapshot| snapshot.taken.age()),
            errors: current.map_or(0, |snapshot| snapshot.problem_count() + u64::from(shown.failure.is_some())),
            failure: shown.failure.as_deref().or(id.as_ref().err()).map(ToString::to_string).or(failing_reads),
            read_errors: self.read_stats.errors(),
            fetched_bytes: self.read_stats.fetched_bytes(),
            settled,
            polling: match &following {
                Following::Polling(why) => Some(why.clone()),
                Following::No | Following::Watching => None,
            },
            progress: capturing.then(|| self.progress.get()),
        }
    }
}
