//! The process's one inotify instance, since a user gets only 128, and the thread that reads it.
//!
//! Locks are taken in this order: `reading`, a listener's own, `subscribers`.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use collectionfs_common::text::show_path;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::mounts::{MOUNT_TABLE, MountEntry};

/// The events that are watched. `CLOSE_WRITE` is among them as the only sign of a write through a mapping.
const WANTED: WatchFlags = WatchFlags::ATTRIB
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::DELETE_SELF)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::DONT_FOLLOW);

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

/// Receives the events of the paths that it has subscribed to.
pub trait Listener: Send + Sync {
    /// Reports an event at `path`, which is watched or is in a watched directory.
    fn hear(&self, path: &Path, event: Event);

    /// Events were lost.
    fn overflowed(&self);
}

struct Subscriber {
    path: PathBuf,
    listener: Weak<dyn Listener>,
}

/// One listener's watch on one path, which ends when this is dropped.
pub struct Subscription {
    events: Arc<Events>,
    watch: i32,
    subscriber: Arc<Subscriber>,
}

/// The inotify instance, and who listens to each of its watches.
pub struct Events {
    inotify: OwnedFd,
    /// The subscribers by the kernel's number for their watch, which all who watch one inode share.
    subscribers: Mutex<HashMap<i32, Vec<Arc<Subscriber>>>>,
    /// Held while events are read and handed on.
    reading: Mutex<KnownMounts>,
}

/// The mount table as last read. It is followed because inotify says nothing when a file system covers a path.
struct KnownMounts {
    table: File,
    /// Each mount's id, device and mount point.
    known: HashSet<(u32, (u32, u32), PathBuf)>,
}

impl Events {
    /// The process's instance. The first call makes it and starts its thread.
    pub fn shared() -> io::Result<Arc<Self>> {
        static SHARED: Mutex<Option<Arc<Events>>> = Mutex::new(None);
        let mut shared = SHARED.lock();
        if let Some(events) = &*shared {
            return Ok(events.clone());
        }
        // Polling uses up the notice of a change, so the thread waits on a descriptor of its own.
        let (alarm, table) = (File::open(MOUNT_TABLE)?, File::open(MOUNT_TABLE)?);
        let mut mounts = KnownMounts { table, known: HashSet::new() };
        mounts.reread()?;
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(|errno| match errno {
            rustix::io::Errno::MFILE => {
                io::Error::other("no inotify instances are left; raise fs.inotify.max_user_instances")
            }
            other => other.into(),
        })?;
        let events = Arc::new(Self { inotify, subscribers: Mutex::default(), reading: Mutex::new(mounts) });
        let followed = events.clone();
        std::thread::Builder::new().name("events".into()).spawn(move || followed.follow(&alarm))?;
        Ok(shared.insert(events).clone())
    }

    /// Watches a file, or a directory and what is directly in it.
    pub fn subscribe(self: &Arc<Self>, path: &Path, listener: Weak<dyn Listener>) -> io::Result<Subscription> {
        let subscriber = Arc::new(Subscriber { path: path.into(), listener });
        let mut subscribers = self.subscribers.lock();
        let watch = inotify::add_watch(&self.inotify, path, WANTED)?;
        subscribers.entry(watch).or_default().push(subscriber.clone());
        Ok(Subscription { events: self.clone(), watch, subscriber })
    }

    /// Every mount point, as of the last call of [`Events::catch_up`] or later.
    pub fn mount_points(&self) -> Vec<PathBuf> {
        self.reading.lock().known.iter().map(|(.., point)| point.clone()).collect()
    }

    /// Returns when the listeners have heard of all that happened before the call.
    pub fn catch_up(&self) {
        let mut mounts = self.reading.lock();
        // What comes meanwhile is left for the next call, so a flood cannot keep this one from returning.
        let mut unread = rustix::io::ioctl_fionread(&self.inotify).unwrap_or(0);
        const BUFFER: usize = 16 << 10;
        let mut buffer = [MaybeUninit::uninit(); BUFFER];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        while (unread > 0 || !reader.is_buffer_empty())
            && let Ok(event) = reader.next()
        {
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            // Each event takes at least this much of the queue.
            unread = unread.saturating_sub((size_of::<libc::inotify_event>() + name.map_or(0, OsStr::len)) as u64);
            self.hand_on(event.wd(), event.events(), name);
        }
        if mounts.have_changed() {
            match mounts.reread() {
                Ok(points) => points.iter().for_each(|point| self.hand_on_mount(point)),
                Err(_) => self.hand_on_overflow(),
            }
        }
    }

    /// The thread's loop: waits for an event or a change to the mount table, and tells the listeners.
    fn follow(&self, alarm: &File) {
        loop {
            let mut sources = [PollFd::new(&self.inotify, PollFlags::IN), PollFd::new(alarm, PollFlags::PRI)];
            if poll(&mut sources, None).is_err() {
                std::thread::sleep(Duration::from_millis(10));
            }
            self.catch_up();
        }
    }

    fn hand_on(&self, watch: i32, flags: ReadFlags, name: Option<&OsStr>) {
        let event = match flags {
            _ if flags.contains(ReadFlags::QUEUE_OVERFLOW) => return self.hand_on_overflow(),
            _ if flags.contains(ReadFlags::MODIFY) => Event::Written,
            _ if flags.contains(ReadFlags::CLOSE_WRITE) => Event::Closed,
            _ if flags.contains(ReadFlags::ATTRIB) => Event::Attributes,
            _ if flags.intersects(ReadFlags::DELETE | ReadFlags::DELETE_SELF) => Event::Removed,
            _ => Event::Replaced,
        };
        let subscribers = self.subscribers.lock().get(&watch).cloned().unwrap_or_default();
        for subscriber in subscribers {
            let path = name.map_or_else(|| subscriber.path.clone(), |name| subscriber.path.join(name));
            subscriber.listener.upgrade().inspect(|listener| listener.hear(&path, event));
        }
    }

    fn hand_on_mount(&self, point: &Path) {
        log::debug!("event: the mount at {} came or went", show_path(point));
        let listeners = self.listeners(|watched| Some(watched) == point.parent());
        listeners.iter().for_each(|listener| listener.hear(point, Event::Replaced));
    }

    fn hand_on_overflow(&self) {
        log::debug!("event: some were lost");
        self.listeners(|_| true).iter().for_each(|listener| listener.overflowed());
    }

    /// The listeners that watch a path that is `wanted`, each once.
    fn listeners(&self, wanted: impl Fn(&Path) -> bool) -> Vec<Arc<dyn Listener>> {
        let (subscribers, mut seen) = (self.subscribers.lock(), HashSet::new());
        let listeners = subscribers.values().flatten().filter(|it| wanted(&it.path)).map(|it| &it.listener);
        listeners.filter(|listener| seen.insert(listener.as_ptr().addr())).filter_map(Weak::upgrade).collect()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut subscribers = self.events.subscribers.lock();
        let Some(sharing) = subscribers.get_mut(&self.watch) else { return };
        sharing.retain(|other| !Arc::ptr_eq(other, &self.subscriber));
        if sharing.is_empty() {
            subscribers.remove(&self.watch);
            // This fails if the watch has gone with its inode.
            let _ = inotify::remove_watch(&self.events.inotify, self.watch);
        }
    }
}

impl KnownMounts {
    fn have_changed(&self) -> bool {
        poll(&mut [PollFd::new(&self.table, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0)
    }

    /// Gives the points at which a mount has come or gone.
    fn reread(&mut self) -> io::Result<Vec<PathBuf>> {
        let mut text = Vec::new();
        self.table.rewind().and_then(|()| self.table.read_to_end(&mut text))?;
        let now = MountEntry::parse_all(&text).map(|mount| (mount.id, mount.device, mount.point)).collect();
        let before = std::mem::replace(&mut self.known, now);
        Ok(before.symmetric_difference(&self.known).map(|(.., point)| point.clone()).collect())
    }
}
