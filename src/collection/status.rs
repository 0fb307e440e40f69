//! What `status` says of a collection. The field names are those of its JSON.

use serde::{Deserialize, Serialize};

use super::Collection;
use crate::uri;

/// How a collection learns of changes.
#[derive(Clone, Default, PartialEq)]
pub enum Following {
    #[default]
    No,
    Watching,
    /// With the reason.
    Polling(String),
}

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
    /// It serves the pin that its `snapshot` key names.
    Pinned,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub uri: Option<String>,
    pub state: Phase,
    pub id: Option<String>,
    pub members: u64,
    pub bytes: u64,
    /// Seconds since the snapshot was taken.
    pub age: Option<u64>,
    /// Dropped and skipped members.
    pub errors: u64,
    pub failure: Option<String>,
    pub settled: bool,
    /// Why it polls, if it does.
    pub polling: Option<String>,
    /// During a capture: the members done, and all of them.
    pub progress: Option<(u64, u64)>,
}

impl Collection {
    pub fn status(&self) -> Status {
        let state = self.state.lock();
        let (current, definition) = (state.shown.current.as_deref(), &state.definition);
        let summary = current.map(|snapshot| snapshot.summary);
        Status {
            name: self.name.clone(),
            uri: definition.uri.as_ref().ok().map(|uri| uri::without_credentials(&uri.source).into()),
            state: match (current, &state.following) {
                (None, _) if state.capturing => Phase::Opening,
                (None, _) if state.shown.failure.is_some() => Phase::Failed,
                (None, _) => Phase::Unopened,
                _ if definition.snapshot.is_some() => Phase::Pinned,
                (_, Following::No) => Phase::Stable,
                _ => Phase::Live,
            },
            id: summary.map(|summary| summary.id.to_string()),
            members: summary.map_or(0, |summary| summary.members),
            bytes: summary.map_or(0, |summary| summary.bytes),
            age: summary.map(|summary| summary.age()),
            errors: current.map_or(0, |snapshot| snapshot.problem_count()),
            failure: state.shown.failure.as_ref().map(ToString::to_string),
            settled: state.settled,
            polling: match &state.following {
                Following::Polling(why) => Some(why.clone()),
                Following::No | Following::Watching => None,
            },
            progress: state.capturing.then(|| self.progress.get()),
        }
    }
}
