//! The daemon's end of the control socket.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show_path;
use collectionfs_common::uri::spelled;
use collectionfs_store::Store;
use parking_lot::Mutex;
use rustix::process::Uid;
use serde::Serialize;

use super::own_mount::{Ended, OwnMount};
use super::protocol::{self, ControlRequest, Lent, MAX_REQUEST_LEN, MountStatus, Refreshed, Response, has_hung_up};
use super::setup::Setup;
use super::subject::Subject;
use super::supervised::{ClientRecord, SupervisorLink};
use crate::collection::{CURRENT, Collection, Registry, RunHold, StoredCollection, Warn};
use crate::config::{Config, Sources};
use crate::fs::fuse::Handover;
use crate::snapshot::Snapshot;

/// The name of a background daemon's log file in its store. Each scope has its own.
pub fn log_file(scope: &str) -> String {
    if scope.is_empty() { "log".into() } else { format!("{scope}.log") }
}

/// Answers the requests of commands. A mount has one, and a command that works without a mount makes its own.
pub struct Control {
    setup: Setup,
    /// `None` if there is no daemon, and a command has opened the store to answer its own request.
    mount: Option<(Arc<OwnMount>, Ended)>,
    /// Clients that wait for the mount to end.
    lingering: Mutex<Vec<UnixStream>>,
    /// Whether this process logs to its [`log_file`], so that `status` should name that file.
    pub logs_in_store: AtomicBool,
    /// Set in a supervised mount, before any client is served.
    pub supervision: OnceLock<(Arc<SupervisorLink>, Arc<Handover>)>,
}

impl Control {
    pub fn new(setup: Setup, mount: Option<(Arc<OwnMount>, Ended)>) -> Self {
        Self {
            setup,
            mount,
            lingering: Mutex::default(),
            logs_in_store: AtomicBool::new(false),
            supervision: OnceLock::new(),
        }
    }

    fn own_mount(&self) -> Option<&OwnMount> {
        self.mount.as_ref().map(|(mount, _)| &**mount)
    }

    fn point(&self) -> String {
        self.setup.shown_point(self.own_mount())
    }

    pub fn subject<'a>(&'a self, path: &'a str, stored: Option<&'a StoredCollection>) -> Subject<'a> {
        Subject { setup: &self.setup, mount: self.own_mount(), path, stored }
    }

    /// Hangs up on the lingering clients, which tells them that the mount has ended.
    pub fn dismiss(&self) {
        self.lingering.lock().clear();
    }

    /// Reads one client's request and answers it, on a thread that has no other work.
    pub fn serve_client(&self, client: &UnixStream) {
        static CLIENTS: AtomicU64 = AtomicU64::new(1);
        let (number, started) = (CLIENTS.fetch_add(1, Ordering::Relaxed), Instant::now());
        self.setup.registry.daemon_threads().join();
        let answered = match receive(client) {
            Ok(request) => {
                log::debug!("control {number}: {}", request.outline());
                self.answer(request, None, client)
            }
            Err(error) => {
                log::debug!("control {number}: refused: {error}");
                reply::<()>(client, Err(error))
            }
        };
        match answered {
            Ok(()) => log::debug!("control {number}: answered after {:.1?}", started.elapsed()),
            Err(error) => log::debug!("control {number}: the client has gone: {error}"),
        }
    }

    /// `about` is the collection that an enclosing [`ControlRequest::About`] has named in place of a path.
    fn answer(&self, request: ControlRequest, about: Option<&StoredCollection>, to: &UnixStream) -> io::Result<()> {
        let registry = &self.setup.registry;
        let collection = |path: &str| self.subject(path, about).collection(&[]);
        let mounted = |path: &str| self.subject(path, None).mounted_collection();
        // A client that has gone is noticed when the answer is sent.
        let warn: Warn<'_> = &|warning| _ = protocol::send(to, &Response::<()>::Warning(warning));
        let pin = |path: &str, name: &str, message: Option<&str>| {
            let (snapshot, collection) = self.subject(path, about).snapshot(CURRENT, warn)?;
            collection.pin(name, &snapshot.with_message(message), warn).map(|id| id.to_string())
        };
        match request {
            ControlRequest::About { collection, request } => self.answer(*request, Some(&collection), to),
            ControlRequest::Status => reply(to, Ok(self.status())),
            ControlRequest::Progress => reply(to, Ok(self.progress())),
            ControlRequest::Refresh { path, reread } => reply(to, self.refresh(&path, reread, warn)),
            ControlRequest::Register { name, uri, options } => {
                reply(to, self.configured().and_then(|_| registry.register(&name, &uri, &options, warn)))
            }
            ControlRequest::Unregister { name } => {
                reply(to, self.configured().and_then(|_| registry.unregister(&name)))
            }
            ControlRequest::Reload => reply(to, self.reload(warn)),
            ControlRequest::Restart => reply(to, self.restart(to)),
            ControlRequest::StrayPins => reply(to, Ok(self.setup.stray_pins())),
            ControlRequest::Serves { collection } => {
                reply(to, Ok(self.setup.collections().iter().any(|it| it.is_meant_by(&collection))))
            }
            ControlRequest::StoreChanged => {
                registry.store_changed();
                reply(to, Ok(()))
            }
            ControlRequest::LetGo => reply(to, registry.let_go()),
            ControlRequest::Pin { path, name } => reply(to, pin(&path, &name, None)),
            ControlRequest::PinWithMessage { path, name, message } => reply(to, pin(&path, &name, Some(&message))),
            ControlRequest::Unpin { path, name } => reply(to, collection(&path).and_then(|it| it.unpin(&name))),
            ControlRequest::Snapshots { path } => reply(to, collection(&path).and_then(|it| it.kept(warn))),
            ControlRequest::Diff { path, from, to: until } => {
                let subject = self.subject(&path, about);
                let [from, until] = [from, until].map(|label| subject.resolve(&label));
                reply(to, subject.caught_up(&[&from, &until], warn).and_then(|it| it.diff(&from, &until)))
            }
            ControlRequest::Wait { path, since, timeout } => {
                reply(to, mounted(&path).and_then(|it| it.wait(&since, None, timeout, || has_hung_up(to))))
            }
            ControlRequest::WaitOrErrors { path, since, timeout, errors_seen } => {
                let differences = mounted(&path).and_then(|it| {
                    let errors_seen = errors_seen.map_or_else(|| it.errors_hash(), Ok)?;
                    it.wait(&since, Some(errors_seen), timeout, || has_hung_up(to))
                });
                reply(to, differences)
            }
            ControlRequest::Hold { path } => {
                let subject = self.subject(&path, about);
                subject.warn_if_inside(warn);
                self.hold(subject.snapshot(CURRENT, warn).and_then(|(snapshot, it)| it.hold(snapshot, warn)), to)
            }
            ControlRequest::Borrow { path, label } => {
                let subject = self.subject(&path, about);
                subject.warn_if_inside(warn);
                self.lend(subject.snapshot(&label, warn), to)
            }
            ControlRequest::Doc { uri } => self.doc(&uri, to, warn),
            ControlRequest::Verify => {
                reply(to, crate::collection::verify(registry.store(), &self.setup.collections(), warn))
            }
            ControlRequest::Gc => reply(to, self.collect_garbage()),
            ControlRequest::Linger => self.linger(to),
        }
    }

    pub fn registry(&self) -> &Arc<Registry> {
        &self.setup.registry
    }

    /// Keeps the connection of an `unmount` open until the mount has ended. The client sends a byte once it has unmounted.
    fn linger(&self, mut client: &UnixStream) -> io::Result<()> {
        let mut lingering = self.lingering.lock();
        lingering.retain(|other| !has_hung_up(other));
        lingering.push(client.try_clone()?);
        drop(lingering);
        reply(client, Ok(()))?;
        client.set_read_timeout(None)?;
        client.read_exact(&mut [0])?;
        match &self.mount {
            // The mount has gone from this namespace. The kernel keeps it while another has a copy, so the daemon ends it.
            Some((mount, ended)) if mount.entry().is_none() => ended(Ok(())),
            // The client has unmounted only a copy in its own namespace, so the daemon goes on.
            _ => client.shutdown(std::net::Shutdown::Both)?,
        }
        Ok(())
    }

    /// Returns the bytes freed. With no mount, unused last snapshots and the cache of remotes are garbage too.
    fn collect_garbage(&self) -> Result<u64> {
        let registry = &self.setup.registry;
        if self.mount.is_none() { registry.collect_caches() } else { registry.collect_garbage() }
    }

    /// The sources of the configuration, or an error if commands may not change this mount.
    fn changeable(&self) -> Result<&Sources> {
        let frozen = || {
            Error::usage("a program serves this mount from its context or for a `run`, so its collections never change")
        };
        self.setup.sources.as_ref().ok_or_else(frozen)
    }

    /// Like [`Self::changeable`], but also an error for a mount of one collection.
    fn configured(&self) -> Result<&Sources> {
        let single =
            || Error::usage(format!("{} is one collection; this needs a mount made with --config alone", self.point()));
        self.changeable().and_then(|sources| self.setup.only.is_none().then_some(sources).ok_or_else(single))
    }

    fn status(&self) -> MountStatus {
        let store = self.setup.registry.store();
        MountStatus {
            mountpoint: self.point(),
            pid: std::process::id(),
            supervisor_pid: self.supervision.get().and_then(|(link, _)| link.supervisor_pid()),
            restarts: self.supervision.get().map_or(0, |(link, _)| link.succession.served),
            store: show_path(&present_path(store)),
            store_bytes: self.setup.registry.stored_bytes(),
            damage: self.setup.registry.pin_damage().map(|damage| damage.to_string()),
            log: self
                .logs_in_store
                .load(Ordering::Relaxed)
                .then(|| show_path(&present_path(store).join(log_file(self.setup.registry.scope())))),
            collections: self.setup.collections().iter().map(|collection| collection.status()).collect(),
        }
    }

    fn progress(&self) -> Option<(u64, u64)> {
        self.setup
            .collections()
            .iter()
            .filter_map(|collection| collection.progress())
            .reduce(|a, b| (a.0 + b.0, a.1 + b.1))
    }

    fn refresh(&self, path: &str, reread: bool, warn: Warn<'_>) -> Result<Vec<Refreshed>> {
        self.changeable()?;
        let whole = path.is_empty() && self.setup.only.is_none();
        let collections =
            if whole { self.setup.collections() } else { vec![self.subject(path, None).mounted_collection()?] };
        let begun: Vec<_> =
            collections.iter().map(|collection| (collection, collection.begin_refresh(reread))).collect();
        let finished = begun.into_iter().map(|(collection, finish)| Refreshed {
            name: whole.then(|| collection.name.clone()),
            id: finish()
                .inspect(|_| collection.report_shortfalls(warn))
                .and_then(|snapshot| snapshot.id())
                .map(|id| id.to_string()),
        });
        Ok(finished.collect())
    }

    /// Reads the configuration again, and returns the failures of the collections that changed.
    pub fn reload(&self, warn: Warn<'_>) -> Result<Vec<Error>> {
        self.setup.registry.daemon_threads().join();
        let failures = self.setup.registry.reload(Config::load(self.configured()?)?, warn)?;
        log::info!("reloaded the configuration");
        self.setup.stray_pins().iter().for_each(|notice| log::warn!("{notice}"));
        Ok(failures)
    }

    /// Ends this daemon so that the installed program takes over. It returns only if that cannot be done.
    fn restart(&self, client: &UnixStream) -> Result<()> {
        let (registry, supervision) = (self.registry(), self.supervision.get());
        match (supervision.filter(|(link, _)| link.supervisor_pid().is_some()), registry.journal(), self.own_mount()) {
            (Some((link, handover)), Some(journal), Some(mount)) => {
                link.restart(client, journal, &present_path(registry.store()), || handover.drain(mount.point()))
            }
            _ => Err(Error::usage(format!("{} has no supervisor; mount it with --supervise", self.point()))),
        }
    }

    /// Sends an answer, and blocks until the client stops writing. If the daemon dies meanwhile, the next one keeps the
    /// connection and the snapshot.
    fn keep_until_end(
        &self,
        mut client: &UnixStream,
        answer: impl Serialize,
        (snapshot, collection): (&Arc<Snapshot>, &Collection),
        held_as: Option<blake3::Hash>,
    ) -> io::Result<()> {
        let mut line = Vec::new();
        protocol::send(&mut line, &Response::Ok(answer))?;
        let _kept = self.supervision.get().zip(self.registry().journal()).map(|((link, _), journal)| {
            link.keep_client(journal, client, ClientRecord::new(collection.serial, held_as, line.clone()), snapshot)
        });
        client.write_all(&line)?;
        client.set_read_timeout(None)?;
        io::copy(&mut client, &mut io::sink()).map(drop)
    }

    /// Answers with the directory of a held snapshot, and keeps that snapshot until the client stops writing.
    fn hold(&self, hold: Result<RunHold>, client: &UnixStream) -> io::Result<()> {
        let hold = match hold {
            Ok(hold) => hold,
            Err(error) => return reply::<()>(client, Err(error)),
        };
        let top = PathBuf::from(if self.setup.only.is_some() { "" } else { &hold.collection.name });
        let directory = top.join(format!(".collection/snapshots/{}", hold.id));
        self.keep_until_end(client, directory, (&hold.snapshot, &hold.collection), Some(hold.id))
    }

    /// Lets the client read a snapshot straight from the store, until the client stops writing.
    fn lend(&self, found: Result<(Arc<Snapshot>, Arc<Collection>)>, client: &UnixStream) -> io::Result<()> {
        let store = self.setup.registry.store();
        let describe = |(snapshot, collection): &(Arc<Snapshot>, Arc<Collection>)| -> Result<Lent> {
            let path = present_path(store).into_os_string().into_encoded_bytes();
            if snapshot.is_remote() {
                let uri = spelled(&collection.definition().uri.as_ref().map_err(Error::clone)?.source);
                return Ok(Lent { store: path, manifest: Vec::new(), remote: Some((uri, snapshot.id()?.to_string())) });
            }
            // Other processes see only the packs that have been synced.
            store.sync()?;
            Ok(Lent { store: path, manifest: snapshot.for_pin()?.encode(None)?.1, remote: None })
        };
        match found.and_then(|found| Ok((describe(&found)?, found))) {
            Ok((lent, (snapshot, collection))) => self.keep_until_end(client, lent, (&snapshot, &collection), None),
            Err(error) => reply::<()>(client, Err(error)),
        }
    }

    /// Sends a pooled document in pieces, each after its length.
    fn doc(&self, uri: &str, mut client: &UnixStream, warn: Warn<'_>) -> io::Result<()> {
        let registry = &self.setup.registry;
        let send =
            |piece: &[u8]| reply(client, Ok(piece.len())).and_then(|()| client.write_all(piece)).map_err(Error::other);
        let sent = registry.doc(uri, warn).and_then(|(_, document, _hold)| document.stream(registry.store(), send));
        reply(client, sent.map(|()| 0))
    }
}

/// Reads a request, but only from root or our own user. Any user can connect to an abstract socket, so this check
/// is what keeps the others out.
fn receive(client: &UnixStream) -> Result<ControlRequest> {
    let is_trusted = |uid: Uid| uid.is_root() || uid == rustix::process::geteuid();
    if !rustix::net::sockopt::socket_peercred(client).is_ok_and(|peer| is_trusted(peer.uid)) {
        return Err(Error::other("only the user who mounted it, or root, can control it"));
    }
    client
        .set_read_timeout(Some(Duration::from_secs(10)))
        .and_then(|()| protocol::receive(&mut BufReader::new(client), MAX_REQUEST_LEN))
        .map_err(|error| Error::usage(format!("the daemon cannot read the request: {error}")))
}

fn reply<T: Serialize>(client: &UnixStream, answer: Result<T>) -> io::Result<()> {
    protocol::send(client, &answer)
}

/// Where the store is now, which is elsewhere if it was moved.
fn present_path(store: &Store) -> PathBuf {
    std::fs::read_link(store.anchor()).unwrap_or_else(|_| store.directory().into())
}
