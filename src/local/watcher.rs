//! The thread that makes every call to `notify`'s watcher.
//!
//! The watcher answers a call only once it has emptied the kernel's queue of events. While programs write faster
//! than it reads, that never happens. So no other thread calls it, and a thread that waits for this
//! one gives up after a while.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use notify::event::EventKindMask;
use notify::{Config, ErrorKind, EventHandler, INotifyWatcher, RecursiveMode, WatchPathConfig, Watcher};
use parking_lot::Mutex;

/// The watcher counts as stalled once it has spent this long on one request. Time in the queue does not count, or many
/// collections that start together would stall each other, and scan again and again.
const STALL: Duration = Duration::from_millis(500);

/// The watcher is not keeping up, so events may be missing, as after an overflow of the kernel's queue.
#[derive(Debug)]
pub struct Stalled;

type Failures = Vec<(PathBuf, io::Error)>;

enum Request {
    Watch(Vec<Arc<Path>>, Sender<Failures>),
    Unwatch(Arc<Path>),
}

pub struct WatcherThread {
    requests: Sender<Request>,
    /// When work began on the request that is being served.
    busy_since: Arc<Mutex<Option<Instant>>>,
}

/// A request that has been queued.
pub struct Pending<'a> {
    thread: &'a WatcherThread,
    answer: Receiver<Failures>,
}

impl WatcherThread {
    /// `handler` is called on a thread of `notify`'s own.
    pub fn start(handler: impl EventHandler) -> io::Result<Self> {
        // A close is the only sign of a write through a mapping.
        let config = Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let watcher = INotifyWatcher::new(handler, config).map_err(|error| match io_error(error) {
            error if error.raw_os_error() == Some(libc::EMFILE) => {
                io::Error::other("no inotify instances are left; raise fs.inotify.max_user_instances")
            }
            error => error,
        })?;
        let ((requests, queue), busy_since) = (channel(), Arc::<Mutex<_>>::default());
        let shared = busy_since.clone();
        std::thread::Builder::new().name("watches".into()).spawn(move || serve(watcher, queue, &shared))?;
        Ok(Self { requests, busy_since })
    }

    /// Queues a request to watch `paths`, without following a link that one of them ends in.
    pub fn watch(&self, paths: Vec<Arc<Path>>) -> Result<Pending<'_>, Stalled> {
        self.check_progress()?;
        let (reply, answer) = channel();
        self.requests.send(Request::Watch(paths, reply)).map_err(|_| Stalled)?;
        Ok(Pending { thread: self, answer })
    }

    /// Queues the end of a watch. It does not wait, so the handler may call it.
    pub fn unwatch(&self, path: Arc<Path>) {
        let _ = self.requests.send(Request::Unwatch(path));
    }

    /// Returns when the handler has had every event that the kernel had queued before the call.
    pub fn flush(&self) -> Result<(), Stalled> {
        // `notify` has no call for this, but it delivers the queued events before it tries to add any watch.
        // The test `changes_are_told_with_no_wait` fails if a later version does not.
        const NOWHERE: &str = "/dev/null/nothing";
        self.watch(vec![Path::new(NOWHERE).into()])?.wait().map(drop)
    }

    fn check_progress(&self) -> Result<(), Stalled> {
        if self.busy_since.lock().is_some_and(|began| began.elapsed() >= STALL) { Err(Stalled) } else { Ok(()) }
    }
}

impl Pending<'_> {
    /// The paths that could not be watched, each with the reason.
    pub fn wait(self) -> Result<Failures, Stalled> {
        loop {
            match self.answer.recv_timeout(STALL / 10) {
                Ok(failures) => return Ok(failures),
                Err(RecvTimeoutError::Timeout) => self.thread.check_progress()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Stalled),
            }
        }
    }
}

fn serve(mut watcher: INotifyWatcher, requests: Receiver<Request>, busy_since: &Mutex<Option<Instant>>) {
    let config = WatchPathConfig::new(RecursiveMode::NonRecursive).with_dereference_symlinks(false);
    for request in requests {
        *busy_since.lock() = Some(Instant::now());
        match request {
            Request::Watch(paths, reply) => {
                let failures = paths.iter().filter_map(|path| {
                    let error = watcher.watch_with(path, config.clone()).err()?;
                    Some((path.to_path_buf(), io_error(error)))
                });
                let _ = reply.send(failures.collect());
            }
            // This fails if the watch has gone with its inode, or was never set.
            Request::Unwatch(path) => _ = watcher.unwatch(&path),
        }
        *busy_since.lock() = None;
    }
}

fn io_error(error: notify::Error) -> io::Error {
    match error.kind {
        ErrorKind::Io(error) => error,
        ErrorKind::PathNotFound => io::Error::from_raw_os_error(libc::ENOENT),
        ErrorKind::MaxFilesWatch => io::Error::other("no inotify watches are left; raise fs.inotify.max_user_watches"),
        _ => io::Error::other(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watcher_that_does_not_answer_is_given_up_on_and_serves_again_later() {
        let (directory, (release, gate)) = (tempfile::tempdir().unwrap(), channel::<()>());
        let thread = WatcherThread::start(move |_| _ = gate.recv()).unwrap();
        assert!(thread.watch(vec![directory.path().into()]).unwrap().wait().unwrap().is_empty());
        std::fs::write(directory.path().join("a"), "a").unwrap();
        assert!(thread.flush().is_err());
        drop(release);
        assert!((0..1000).any(|_| thread.flush().inspect_err(|_| std::thread::sleep(STALL / 50)).is_ok()));
    }
}
