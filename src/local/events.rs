//! Watches paths with `notify`, and tells each listener of the events that concern it.
//!
//! The process has one watcher, because each takes an inotify instance and a user gets only 128.
//!
//! Locks are taken in this order: `mounts`, a listener's own, `subscribers`.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use collectionfs_common::text::show_path;
use notify::event::{AccessKind, EventKind, ModifyKind};
use parking_lot::Mutex;

use super::mounts::MountChanges;
use super::watcher::{Stalled, WatcherThread};

/// What happened at a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Written,
    /// A writer closed the file.
    Closed,
    Attributes,
    Removed,
    /// The path was made, moved, mounted on or unmounted, so it leads to another inode or to none.
    Replaced,
}

impl Event {
    /// A watch follows an inode. After such an event, those at and below the path no longer watch what is there.
    pub fn ends_watches(self) -> bool {
        matches!(self, Self::Removed | Self::Replaced)
    }
}

/// Receives the events of the paths that it has subscribed to.
pub trait Listener: Send + Sync {
    /// Reports an event at `path`, which is watched, is in a watched directory, or lies above a watch that has ended.
    fn on_event(&self, path: &Path, event: Event);

    /// Events were lost, and any watch may be missing.
    fn on_overflow(&self);
}

/// The listeners of each watched path.
#[derive(Default)]
struct Subscribers(Mutex<BTreeMap<Arc<Path>, Listeners>>);

type Listeners = Vec<Weak<dyn Listener>>;

/// One listener's interest in one path, which ends when this is dropped.
pub struct Subscription {
    events: Arc<Events>,
    path: Arc<Path>,
    listener: Weak<dyn Listener>,
}

/// The process's watcher, and who listens to each of its watches.
pub struct Events {
    watcher: WatcherThread,
    subscribers: Arc<Subscribers>,
    /// The mount table is followed too, because inotify says nothing when a file system covers a path.
    mounts: Mutex<MountChanges>,
}

impl Events {
    /// The process's instance. The first call makes it and starts its threads.
    pub fn shared() -> io::Result<Arc<Self>> {
        static SHARED: Mutex<Option<Arc<Events>>> = Mutex::new(None);
        let mut shared = SHARED.lock();
        if let Some(events) = &*shared {
            return Ok(events.clone());
        }
        let (subscribers, (mounts, waiter)) = (Arc::<Subscribers>::default(), MountChanges::open()?);
        let watcher = WatcherThread::start({
            let subscribers = subscribers.clone();
            move |event| subscribers.deliver_from_notify(event)
        })?;
        let events = Arc::new(Self { watcher, subscribers, mounts: Mutex::new(mounts) });
        let followed = events.clone();
        std::thread::Builder::new().name("mount table".into()).spawn(move || {
            loop {
                waiter.wait();
                followed.deliver_mount_changes();
            }
        })?;
        Ok(shared.insert(events).clone())
    }

    /// Registers `listener` for a file, or for a directory and what is directly in it. No event comes before
    /// [`Events::watch`] is called. This step never waits, so the caller may hold the listener's own lock.
    pub fn subscribe(self: &Arc<Self>, path: &Path, listener: Weak<dyn Listener>) -> Subscription {
        let path = Arc::<Path>::from(path);
        self.subscribers.0.lock().entry(path.clone()).or_default().push(listener.clone());
        Subscription { events: self.clone(), path, listener }
    }

    /// Watches the inodes that subscribed paths now lead to, and returns the paths that failed.
    /// Listeners are called meanwhile, so the caller must hold none of their locks.
    pub fn watch(&self, paths: &[&Path]) -> Result<Vec<(PathBuf, io::Error)>, Stalled> {
        // Requests are kept short, so that a large collection does not keep the others waiting.
        const PATHS_AT_ONCE: usize = 16;
        let mut failures = Vec::new();
        for paths in paths.chunks(PATHS_AT_ONCE) {
            // The request is queued under the lock, so that it keeps its order with those of dropped subscriptions.
            let subscribers = self.subscribers.0.lock();
            let subscribed = paths.iter().filter_map(|&path| Some(subscribers.get_key_value(path)?.0.clone()));
            let pending = self.watcher.watch(subscribed.collect())?;
            drop(subscribers);
            failures.extend(pending.wait()?);
        }
        Ok(failures)
    }

    /// Every mount point, as of the last call of [`Events::catch_up`] or later.
    pub fn mount_points(&self) -> Vec<PathBuf> {
        self.mounts.lock().points().map(Path::to_owned).collect()
    }

    /// Returns when the listeners have been told of all that happened before the call.
    pub fn catch_up(&self) -> Result<(), Stalled> {
        self.deliver_mount_changes();
        self.watcher.flush()
    }

    fn deliver_mount_changes(&self) {
        // The lock is held to the end, so that `catch_up` also waits for changes that another thread has read.
        let mut mounts = self.mounts.lock();
        let Ok(points) = mounts.take_changes() else { return self.subscribers.deliver_overflow() };
        for point in points {
            log::debug!("event: the mount at {} came or went", show_path(&point));
            self.subscribers.deliver(&point, Event::Replaced);
        }
    }
}

impl Subscribers {
    fn deliver_from_notify(&self, reported: notify::Result<notify::Event>) {
        let Some(reported) = reported.ok().filter(|it| !it.need_rescan()) else { return self.deliver_overflow() };
        let event = match reported.kind {
            EventKind::Modify(ModifyKind::Data(_)) => Event::Written,
            EventKind::Access(AccessKind::Close(_)) => Event::Closed,
            EventKind::Modify(ModifyKind::Metadata(_)) => Event::Attributes,
            EventKind::Remove(_) => Event::Removed,
            _ => Event::Replaced,
        };
        // An event with two paths pairs the halves of a rename, and each half was reported before.
        if let [path] = &reported.paths[..] {
            self.deliver(path, event);
        }
    }

    fn deliver(&self, path: &Path, event: Event) {
        let subscribers = self.0.lock();
        let of_parent = path.parent().and_then(|parent| subscribers.get(parent));
        let from_here = subscribers.range::<Path, _>((Included(path), Unbounded));
        let is_concerned = |watched: &Path| watched == path || event.ends_watches() && watched.starts_with(path);
        let concerned = from_here.take_while(|(watched, _)| is_concerned(watched)).map(|(_, listeners)| listeners);
        let listeners = distinct(of_parent.into_iter().chain(concerned).flatten());
        drop(subscribers);
        listeners.iter().for_each(|listener| listener.on_event(path, event));
    }

    fn deliver_overflow(&self) {
        log::debug!("event: some were lost");
        let listeners = distinct(self.0.lock().values().flatten());
        listeners.iter().for_each(|listener| listener.on_overflow());
    }
}

/// The listeners that are still alive, each once.
fn distinct<'a>(listeners: impl Iterator<Item = &'a Weak<dyn Listener>>) -> Vec<Arc<dyn Listener>> {
    let mut seen = HashSet::new();
    listeners.filter(|listener| seen.insert(listener.as_ptr().addr())).filter_map(Weak::upgrade).collect()
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscribers = self.events.subscribers.0.lock();
        let Some(listeners) = subscribers.get_mut(&self.path) else { return };
        if let Some(position) = listeners.iter().position(|other| other.ptr_eq(&self.listener)) {
            listeners.swap_remove(position);
        }
        if listeners.is_empty() {
            subscribers.remove(&self.path);
            self.events.watcher.unwatch(self.path.clone());
        }
    }
}
