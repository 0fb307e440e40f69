//! The queue of events that the daemon's main thread waits for.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use collectionfs_common::error::{Error, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::collection::Observer;
use crate::daemon::own_mount::Ended;
use crate::snapshot::Changes;

pub enum Event {
    Signal(i32),
    /// The mount's one collection has a snapshot, or has failed.
    Opened,
    /// The status line for systemd is out of date.
    Changed,
    /// The mount has gone.
    Ended(Result<()>),
}

pub struct Events {
    pub sender: Sender<Event>,
    pub receiver: Receiver<Event>,
}

impl Events {
    /// From now on, SIGINT, SIGTERM and SIGHUP go into the queue and do not end the process.
    pub fn new() -> Result<Self> {
        let (sender, receiver) = channel();
        forward_signals(sender.clone()).map_err(|error| Error::other(format!("cannot handle signals: {error}")))?;
        Ok(Self { sender, receiver })
    }

    /// A callback that queues [`Event::Ended`].
    pub fn on_end(&self) -> Ended {
        let sender = self.sender.clone();
        Arc::new(move |result| _ = sender.send(Event::Ended(result)))
    }

    /// An observer of a registry that queues [`Event::Changed`].
    pub fn observer(&self) -> Arc<dyn Observer> {
        Arc::new(ChangeObserver(self.sender.clone()))
    }
}

fn forward_signals(sender: Sender<Event>) -> std::io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let forward = move || signals.forever().try_for_each(|signal| sender.send(Event::Signal(signal)));
    std::thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

struct ChangeObserver(Sender<Event>);

impl Observer for ChangeObserver {
    fn replaced(&self, _: u64, _: Option<&Changes>) {
        let _ = self.0.send(Event::Changed);
    }

    fn renamed(&self, _: &str) {
        let _ = self.0.send(Event::Changed);
    }
}
