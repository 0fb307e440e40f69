//! What is said on the control socket: a request, any warnings, and the answer, each as one line of JSON.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::collection::{CollectionStatus, StoredCollection};
use crate::uri::Override;

/// The daemon refuses a request of more bytes.
pub const MAX_REQUEST_LEN: u64 = 1 << 20;

/// What a command asks of a daemon. A `path` is a collection's directory, or anything in it, relative to the
/// mount's root. Each answer is a `Result`, and a variant's comment says what that holds, if anything.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ControlRequest {
    /// [`MountStatus`]
    Status,
    /// How many members the captures under way have done, and how many they have in all.
    Progress,
    /// `Vec<`[`Refreshed`]`>`
    Refresh {
        path: String,
        #[serde(default)]
        reread: bool,
    },
    Register {
        name: String,
        uri: String,
        #[serde(default)]
        options: Vec<Override>,
    },
    Unregister {
        name: String,
    },
    /// `Vec<Error>`: the failures of the collections that changed.
    Reload,
    /// Nothing, from the daemon that has taken over.
    Restart,
    /// The pinned snapshot's id.
    Pin {
        path: String,
        name: String,
    },
    /// Like `Pin`. It is a request of its own so that an earlier release's daemon does not drop the message.
    PinWithMessage {
        path: String,
        name: String,
        message: String,
    },
    Unpin {
        path: String,
        name: String,
    },
    /// `Vec<Kept>`
    Snapshots {
        path: String,
    },
    /// `Vec<DiffLine>`
    Diff {
        path: String,
        from: String,
        to: String,
    },
    /// `Option<Vec<DiffLine>>`, which is `None` after the time-out.
    Wait {
        path: String,
        since: String,
        timeout: Option<Duration>,
    },
    /// [`ControlRequest::Wait`], which also ends when the hash of `errors` is not `errors_seen`, or else not what it
    /// is now. It is a request of its own so that an older daemon refuses it.
    WaitOrErrors {
        path: String,
        since: String,
        timeout: Option<Duration>,
        errors_seen: Option<blake3::Hash>,
    },
    /// The snapshot's directory, relative to the root. It is held until the client stops writing.
    Hold {
        path: String,
    },
    /// [`Lent`]. The snapshot is kept until the client stops writing.
    Borrow {
        path: String,
        label: String,
    },
    /// The answer to `request`, for `collection` in place of its `path`. The collection need not be served.
    About {
        collection: StoredCollection,
        request: Box<ControlRequest>,
    },
    /// `bool`: whether the daemon serves this collection.
    Serves {
        collection: StoredCollection,
    },
    /// Another process has made or removed a pin, or has collected garbage.
    StoreChanged,
    /// Another process is about to collect garbage.
    LetGo,
    /// `Vec<String>`: warnings about pins that are under another name or mount point.
    StrayPins,
    /// Any number of lengths, each followed by as many bytes, and then a length of 0.
    Doc {
        uri: String,
    },
    /// `Audit`
    Verify,
    /// The bytes freed.
    Gc,
    /// Nothing; then the connection stays open until the mount has ended. A further byte from the
    /// client says that it has unmounted.
    Linger,
}

impl ControlRequest {
    /// The request as the log shows it. A URI or an option may hold a password, so those are left out.
    pub fn outline(&self) -> String {
        match self {
            Self::Register { name, .. } => format!("Register {name:?}"),
            Self::Doc { .. } => "Doc".into(),
            Self::About { collection, request } => format!("About {}: {}", collection.key, request.outline()),
            Self::Serves { collection } => format!("Serves {}", collection.key),
            other => format!("{other:?}"),
        }
    }
}

/// A line from the daemon. `Ok` and `Err` are written as serde writes a `Result`.
#[derive(Serialize, Deserialize)]
pub enum Response<T> {
    /// For the command to print. The answer follows.
    Warning(String),
    Ok(T),
    Err(Error),
}

/// The state of a mount. The field names are those of `status --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    pub mountpoint: String,
    pub pid: u32,
    #[serde(default)]
    pub supervisor_pid: Option<u32>,
    /// How often a new daemon has taken over the mount.
    #[serde(default)]
    pub restarts: u64,
    pub store: String,
    pub store_bytes: u64,
    /// The damage to pinned snapshots, if any is known.
    #[serde(default)]
    pub damage: Option<String>,
    pub log: Option<String>,
    pub collections: Vec<CollectionStatus>,
}

/// The result of refreshing one collection.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refreshed {
    /// The collection's name, if the whole mount was refreshed.
    pub name: Option<String>,
    pub id: Result<String>,
}

/// A snapshot that the client may read straight from the store.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lent {
    /// The store's path, as bytes since it need not be UTF-8.
    pub store: Vec<u8>,
    pub manifest: Vec<u8>,
    /// For a snapshot that is in a remote and not in the store: its URI, and its id.
    #[serde(default)]
    pub remote: Option<(String, String)>,
}

/// Writes a message as one line.
pub fn send(mut writer: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    writer.write_all(&line)
}

/// Reads one message of at most `longest` bytes.
pub fn receive<T: DeserializeOwned>(reader: &mut impl BufRead, longest: u64) -> io::Result<T> {
    let mut line = Vec::new();
    reader.take(longest).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(serde_json::from_slice(&line)?),
        _ if line.len() as u64 == longest => Err(io::Error::other("the message is too long")),
        _ => Err(io::Error::other("the connection was closed")),
    }
}

/// Whether the other end has closed the connection.
pub fn has_hung_up(stream: &UnixStream) -> bool {
    poll(&mut [PollFd::new(stream, PollFlags::HUP)], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(256))]

        #[test]
        fn any_text_arrives_whole_or_not_at_all(path in "(?s).*", name in "(?s).*", cut: prop::sample::Index) {
            let (request, mut line) = (ControlRequest::Pin { path, name }, Vec::new());
            send(&mut line, &request).unwrap();
            let len = line.len() as u64;
            prop_assert_eq!(receive::<ControlRequest>(&mut &line[..], len).unwrap(), request);
            prop_assert!(receive::<ControlRequest>(&mut &line[..], len - 1).is_err());
            prop_assert!(receive::<ControlRequest>(&mut &line[..cut.index(line.len())], len).is_err());
        }
    }
}
