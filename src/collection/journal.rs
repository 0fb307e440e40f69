//! The journal of a supervised mount: all that the next daemon needs in order to go on where this one stops.
//!
//! It is a file in memory that the supervisor keeps open. Each thing that must survive has an [`Entry`], which is written
//! before any reader can depend on the thing, and cancelled when it is dropped. So the journal is right whenever the
//! daemon is killed. Its records are a format between two versions of the program: a change to any needs a new [`HEADER`].

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_store::Store;
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::remote::SavedRemoteRoot;
use crate::snapshot::{MountState, Snapshot};

const HEADER: &[u8] = b"collectionfs journal 1\n";
/// The file is written anew when cancelled records take more than half of it, and more than this.
const MIN_WASTE: usize = 1 << 20;

/// A type whose values are kept in the journal.
pub trait Journaled: Serialize + DeserializeOwned {
    const TOPIC: &str;
}

/// One write to the file: a record with its number, or only the number of one that is cancelled.
#[derive(Serialize, Deserialize)]
struct Frame<'a>(u64, #[serde(borrow)] Option<RawRecord<'a>>);

#[derive(Serialize, Deserialize)]
struct RawRecord<'a> {
    topic: &'a str,
    /// The serial of the snapshot that it refers to.
    snapshot: Option<u64>,
    bytes: &'a [u8],
}

#[derive(Serialize, Deserialize)]
pub(super) struct SnapshotRecord {
    pub collection: u64,
    pub state: MountState,
    pub root: SnapshotRoot,
}

#[derive(Serialize, Deserialize)]
pub(super) enum SnapshotRoot {
    Local(Vec<u8>),
    Remote(SavedRemoteRoot),
}

impl Journaled for SnapshotRecord {
    const TOPIC: &str = "snapshot";
}

/// Gives the supervisor the journal's file, in place of the one that it had.
type FileKeeper = Box<dyn Fn(BorrowedFd<'_>) + Send + Sync>;

pub struct Journal {
    pub(super) store: Arc<Store>,
    log: Mutex<Log>,
    /// The snapshots that entries refer to, by serial.
    snapshots: Mutex<HashMap<u64, Weak<SnapshotEntry>>>,
    keeper: FileKeeper,
}

#[derive(Default)]
struct Log {
    /// `None` until [`Journal::hand_over`], and after a write has failed.
    file: Option<File>,
    is_handed_over: bool,
    /// The frames of the records that are not cancelled, by number.
    frames: BTreeMap<u64, Vec<u8>>,
    last_number: u64,
    live_len: usize,
    file_len: usize,
}

/// Keeps a record in the journal until it is dropped. Drop it before whatever keeps the record's objects in the store.
pub struct Entry {
    journal: Arc<Journal>,
    number: u64,
    _snapshot: Option<Arc<SnapshotEntry>>,
}

struct SnapshotEntry {
    _entry: Option<Entry>,
    _snapshot: Arc<Snapshot>,
}

impl Journal {
    pub fn new(store: Arc<Store>, keeper: FileKeeper) -> Arc<Self> {
        Arc::new(Self { store, log: Mutex::default(), snapshots: Mutex::default(), keeper })
    }

    /// Makes this the journal that the next daemon gets. Call it once the journal is complete, and before serving.
    pub fn hand_over(&self) -> Result<()> {
        let mut log = self.log.lock();
        log.is_handed_over = true;
        self.rewrite(&mut log).map_err(|error| Error::other(format!("cannot write the journal: {}", cause(&error))))
    }

    /// The journal as it is now, in a file of its own.
    pub fn copy(&self) -> io::Result<File> {
        self.log.lock().to_file()
    }

    pub fn record<T: Journaled>(self: &Arc<Self>, record: &T) -> Entry {
        Entry { journal: self.clone(), number: self.add(record, None), _snapshot: None }
    }

    /// Records something that needs a snapshot of the collection with this serial. The snapshot's packs must be synced.
    pub fn record_with<T: Journaled>(self: &Arc<Self>, record: &T, collection: u64, snapshot: &Arc<Snapshot>) -> Entry {
        let _snapshot = Some(self.snapshot_entry(collection, snapshot));
        Entry { journal: self.clone(), number: self.add(record, Some(snapshot.serial)), _snapshot }
    }

    /// Lets the next daemon read all that has been committed to the store.
    pub(super) fn sync_store(&self) {
        self.store.sync().unwrap_or_else(|error| log::error!("a restart may lose the newest members: {error}"));
    }

    fn snapshot_entry(self: &Arc<Self>, collection: u64, snapshot: &Arc<Snapshot>) -> Arc<SnapshotEntry> {
        let mut snapshots = self.snapshots.lock();
        if let Some(known) = snapshots.get(&snapshot.serial).and_then(Weak::upgrade) {
            return known;
        }
        let root = match snapshot.is_remote() {
            true => SavedRemoteRoot::of(snapshot).map(SnapshotRoot::Remote),
            false => snapshot.encode(None).ok().map(|(_, payload)| SnapshotRoot::Local(payload)),
        };
        let _entry = root.map(|root| self.record(&SnapshotRecord { collection, state: snapshot.mount_state(), root }));
        let entry = Arc::new(SnapshotEntry { _entry, _snapshot: snapshot.clone() });
        snapshots.retain(|_, other| other.strong_count() > 0);
        snapshots.insert(snapshot.serial, Arc::downgrade(&entry));
        entry
    }

    fn add<T: Journaled>(&self, record: &T, snapshot: Option<u64>) -> u64 {
        let (bytes, mut log) = (encode(record), self.log.lock());
        let number = log.last_number + 1;
        let frame = encode(&Frame(number, Some(RawRecord { topic: T::TOPIC, snapshot, bytes: &bytes })));
        (log.last_number, log.live_len) = (number, log.live_len + frame.len());
        log.frames.insert(number, frame.clone());
        self.append(&mut log, &frame);
        number
    }

    /// Writes a frame whose effect `log.frames` has already.
    fn append(&self, log: &mut Log, frame: &[u8]) {
        log.file_len += frame.len();
        let is_wasteful = log.file_len > 2 * log.live_len + MIN_WASTE;
        let is_written = !is_wasteful && log.file.as_mut().is_some_and(|file| file.write_all(frame).is_ok());
        if !is_written && log.is_handed_over {
            let had_file = log.file.take().is_some();
            if let Some(error) = self.rewrite(log).err().filter(|_| had_file) {
                log::error!("readers may get errors after a restart, as the journal is behind: {}", cause(&error));
            }
        }
    }

    fn rewrite(&self, log: &mut Log) -> io::Result<()> {
        let file = log.to_file()?;
        (self.keeper)(file.as_fd());
        (log.file, log.file_len) = (Some(file), log.live_len);
        Ok(())
    }
}

impl Log {
    fn to_file(&self) -> io::Result<File> {
        let mut file = File::from(memfd_create("collectionfs-journal", MemfdFlags::CLOEXEC)?);
        let parts: Vec<&[u8]> = [HEADER].into_iter().chain(self.frames.values().map(Vec::as_slice)).collect();
        file.write_all(&parts.concat()).map(|()| file)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut log = self.journal.log.lock();
        log.live_len -= log.frames.remove(&self.number).map_or(0, |frame| frame.len());
        self.journal.append(&mut log, &encode(&Frame(self.number, None)));
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain values, into memory")
}

/// The records of an earlier daemon's journal: each one's topic, snapshot and bytes, by number.
pub struct OldJournal(BTreeMap<u64, (String, Option<u64>, Vec<u8>)>);

impl OldJournal {
    pub fn read(file: &File) -> Result<Self> {
        let unreadable = |error| Error::other(format!("cannot read the journal: {}", cause(&error)));
        let mut bytes = vec![0; file.metadata().map_err(unreadable)?.len() as usize];
        file.read_exact_at(&mut bytes, 0).map_err(unreadable)?;
        let foreign =
            || Error::other("this version cannot take over from the one that mounted; unmount, and mount again");
        let (mut rest, mut records) = (bytes.strip_prefix(HEADER).ok_or_else(foreign)?, BTreeMap::new());
        // The last frame may be half written. No reader had then been told of what it records.
        while let Ok((Frame(number, record), after)) = postcard::take_from_bytes(rest) {
            match record {
                Some(RawRecord { topic, snapshot, bytes }) => {
                    records.insert(number, (topic.into(), snapshot, bytes.into()))
                }
                None => records.remove(&number),
            };
            rest = after;
        }
        Ok(Self(records))
    }

    /// The records of one type, oldest first, each with the serial of its snapshot.
    pub fn records<T: Journaled>(&self) -> Result<Vec<(T, Option<u64>)>> {
        let undecodable =
            |_| Error::damage(format!("a record of the type `{}` in the journal makes no sense", T::TOPIC));
        let own = self.0.values().filter(|(topic, ..)| topic == T::TOPIC);
        own.map(|(_, snapshot, bytes)| Ok((postcard::from_bytes(bytes).map_err(undecodable)?, *snapshot))).collect()
    }

    /// The newest record of a type that every journal has.
    pub fn newest<T: Journaled>(&self) -> Result<T> {
        let missing = || Error::damage(format!("the journal has no record of the type `{}`", T::TOPIC));
        self.records()?.pop().map(|(record, _)| record).ok_or_else(missing)
    }
}
