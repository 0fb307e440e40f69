//! Telling every daemon of a store what a command has done to it, or is about to.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use super::address;
use super::protocol::{self, ControlRequest};

/// Tells the daemons that a pin or a pack was added or removed.
pub fn announce_change(store: &Path) {
    ask_all(store, &ControlRequest::StoreChanged, Duration::from_millis(500));
}

/// Sends a request to each daemon, and gives the answers that come in time, each with its socket. A daemon may be
/// stopped, and must then not hold up the command; it still gets the request when it goes on.
pub fn ask_all(store: &Path, request: &ControlRequest, patience: Duration) -> Vec<(std::path::PathBuf, String)> {
    let ((sender, answers), deadline) = (channel(), Instant::now() + patience);
    for socket in address::all_in(store) {
        let (store, request, sender) = (store.to_owned(), request.clone(), sender.clone());
        let ask = move || -> io::Result<()> {
            let (stream, mut line) = (address::connect_in(&store, &socket)?, String::new());
            protocol::send(&stream, &request)?;
            BufReader::new(stream).read_line(&mut line).map(|_| _ = sender.send((socket, line)))
        };
        let _ = std::thread::Builder::new().name("announce".into()).spawn(ask);
    }
    drop(sender);
    std::iter::from_fn(|| answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()).collect()
}
