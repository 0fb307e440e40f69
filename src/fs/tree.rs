//! The tree that a mount shows: its state, and the requests about one inode.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use collectionfs_common::files::Timestamp;
use collectionfs_store::{Guarding, SharedBytes, Store};
use parking_lot::Mutex;

use super::ahead::ReadAhead;
use super::files::Files;
use super::handles::Handles;
use super::info::SNAPSHOTS;
use super::inodes::Inodes;
use super::kernel::{Attributes, Caller, Kernel, Refusal, Type, directory_attributes, file_attributes, logged};
use super::node::{FsNode, ROOT, View};
use super::pool::Queue;
use crate::collection::{Collection, Observer, Registry, Shown};
use crate::local::Access;
use crate::snapshot::path::INFO;
use crate::snapshot::{Member, Snapshot};

/// Why a request cannot be answered at once, which decides the thread that answers it.
pub enum Delay {
    /// The collection must take its first snapshot.
    Open(Arc<Collection>),
    /// The answer may take a while, as working out an id does.
    OwnThread(Queue),
    /// The answer is most often at hand, but may have to be fetched.
    Seldom(Queue),
}

/// A directory's inode, and a name in it.
pub(super) type NameIn = (u64, Vec<u8>);

/// The state of one mount. Its methods answer the kernel's requests, in terms that do not depend on FUSE.
pub struct Filesystem {
    pub(super) registry: Arc<Registry>,
    pub(super) inodes: Mutex<Inodes>,
    pub(super) files: Arc<Files>,
    pub(super) handles: Mutex<Handles>,
    /// The kernel has sent a `FORGET` since it was last asked about inherited inodes.
    pub(super) has_forgotten: AtomicBool,
    /// For each collection in the midst of a change: the names that were answered from its old snapshot, and must be
    /// dropped once the new one is current.
    pub(super) uncached_names: Mutex<HashMap<u64, Vec<NameIn>>>,
    /// Set by [`Filesystem::attach`], once the mount is made.
    pub(super) kernel: Arc<OnceLock<Box<dyn Kernel>>>,
    pub(super) ahead: ReadAhead,
    /// The time of the directories that have none of their own.
    started: Timestamp,
    /// Other users can enter the mount.
    pub(super) shared: bool,
}

const ATTRIBUTE_NAMES: [&str; 3] = ["user.collection.uri", "user.collection.blake3", "user.mime_type"];

impl Filesystem {
    /// The root is the directory of `only`, or else has a directory for each named collection.
    pub fn new(registry: Arc<Registry>, only: Option<Arc<Collection>>) -> Arc<Self> {
        let (files, kernel) = (Arc::new(Files::new(registry.journal().cloned())), Arc::<OnceLock<_>>::default());
        let filesystem = Arc::new(Self {
            inodes: Mutex::new(Inodes::new(only, registry.journal().cloned())),
            handles: Mutex::new(Handles::new(registry.journal().cloned())),
            has_forgotten: AtomicBool::new(false),
            uncached_names: Mutex::default(),
            ahead: ReadAhead::new(files.clone(), kernel.clone(), registry.daemon_threads().clone()),
            files,
            kernel,
            started: Timestamp::now(),
            shared: registry.environment().shared,
            registry,
        });
        filesystem.registry.store().register(Arc::downgrade(&filesystem.files) as Weak<dyn Guarding>);
        filesystem.registry.observe(Arc::downgrade(&filesystem) as Weak<dyn Observer>);
        filesystem
    }

    pub fn attach(&self, kernel: Box<dyn Kernel>) {
        let _ = self.kernel.set(kernel);
    }

    fn member(&self, inode: u64) -> Result<(Member, Arc<Store>), Refusal> {
        self.files.load(self.registry.store(), inode).ok_or(Refusal::NotFound)?.map_err(logged)
    }

    pub(super) fn node(&self, inode: u64) -> Result<FsNode, Refusal> {
        let absent = if Files::is_member(inode) { Refusal::NotADirectory } else { Refusal::NotFound };
        self.inodes.lock().get(inode).ok_or(absent)
    }

    /// What a lookup of `name` in a directory, or with `None` a listing, must wait for. The first such request in a
    /// collection is what takes its snapshot.
    pub fn delay(&self, directory: u64, name: Option<&[u8]>) -> Option<Delay> {
        let (view, slow) = match self.node(directory).ok()? {
            // The path to the pins needs no snapshot, so that they can be read when the source cannot.
            FsNode::Directory { path, .. } if path.is_empty() && name == Some(INFO) => return None,
            FsNode::Info(_) if name == Some(SNAPSHOTS) => return None,
            FsNode::Directory { view, .. } => (view, false),
            FsNode::Info(view) => (view, name.is_some()),
            FsNode::Snapshots(collection) => return Some(Delay::OwnThread(Queue::Collection(collection.serial))),
            FsNode::Root | FsNode::DefaultLink(_) | FsNode::InfoFile(_) => return None,
        };
        if view.kept.is_none() && view.collection.needs_opening() {
            return Some(Delay::Open(view.collection));
        }
        let queue = view.queue();
        slow.then_some(Delay::OwnThread(queue)).or_else(|| view.shown().is_remote().then_some(Delay::Seldom(queue)))
    }

    /// The queue for a read, if it depends on more than the store and so may wait for any length of time.
    pub fn read_queue(&self, inode: u64) -> Option<Queue> {
        self.files.collection_if_elsewhere(inode).map(Queue::Collection)
    }

    /// The queue for an inode's attributes, if they may have to be fetched.
    pub fn attributes_queue(&self, inode: u64) -> Option<Queue> {
        let Ok(FsNode::Directory { view, path, .. }) = self.node(inode) else { return None };
        (!path.is_empty() && view.shown().is_remote()).then(|| view.queue())
    }

    /// Drops `count` of the kernel's references to an inode.
    pub fn forget(&self, inode: u64, count: u64) {
        if !Files::is_member(inode) {
            self.inodes.lock().update_lookups(inode, |lookups| lookups.minus(count));
            self.drop_if_unused(inode);
        } else if self.files.forget(inode, count) {
            self.registry.nudge_gc_thread();
        }
        self.has_forgotten.store(true, Ordering::Relaxed);
    }

    /// Removes a node that the kernel has forgotten, unless it [outlasts its lookups](FsNode::outlasts_lookups).
    pub(super) fn drop_if_unused(&self, inode: u64) {
        // This clone outlives the removal, so that the node's snapshot is freed with no lock held.
        let unused = self.inodes.lock().unused(inode);
        let is_unwanted = |node: &FsNode| {
            let is_removed = self.inodes.lock().is_removed(inode);
            is_removed || !node.outlasts_lookups()
        };
        if unused.as_ref().is_some_and(is_unwanted) && self.inodes.lock().remove_unused(inode) {
            self.handles.lock().forget_cache(inode);
            self.registry.nudge_gc_thread();
        }
    }

    pub fn attributes(&self, inode: u64) -> Result<Attributes, Refusal> {
        match Files::is_member(inode) {
            true => Ok(file_attributes(inode, &self.member(inode)?.0.document)),
            false => self.node_attributes(inode, &self.node(inode)?),
        }
    }

    pub(super) fn node_attributes(&self, inode: u64, node: &FsNode) -> Result<Attributes, Refusal> {
        let (access, modified) = (Access::ours(0o555), self.started);
        // One link tells `find` that the number of subdirectories is not known.
        let plain = Attributes { inode, kind: Type::Directory, size: 0, links: 1, access, modified, fleeting: false };
        Ok(match node {
            FsNode::Root => Attributes { links: 2 + self.registry.collections().len() as u32, ..plain },
            FsNode::DefaultLink(target) => {
                Attributes { kind: Type::Link, size: target.len() as u64, access: Access::ours(0o777), ..plain }
            }
            FsNode::Directory { view, path, .. } => {
                let shown = view.shown();
                match shown.current.as_ref().map_or(Ok(None), |snapshot| snapshot.directory(path)).map_err(logged)? {
                    Some(found) => {
                        Attributes { fleeting: shown.incoming.is_some(), ..directory_attributes(inode, &found) }
                    }
                    None => Attributes { fleeting: true, ..plain },
                }
            }
            FsNode::Info(_) => plain,
            // An id is a hash of every member, so other users may use one but not list them.
            FsNode::Snapshots(_) => {
                Attributes { access: Access::ours(if self.shared { 0o511 } else { 0o555 }), ..plain }
            }
            FsNode::InfoFile(file) => {
                Attributes { kind: Type::File, size: file.len(), access: file.access, modified: file.modified, ..plain }
            }
        })
    }

    pub fn link_target(&self, inode: u64) -> Result<String, Refusal> {
        match self.node(inode)? {
            FsNode::DefaultLink(target) => Ok(target),
            _ => Err(Refusal::Unsupported),
        }
    }

    /// Up to `size` bytes from `offset`, in pieces.
    pub fn read(&self, inode: u64, offset: u64, size: usize) -> Result<Vec<SharedBytes>, Refusal> {
        if Files::is_member(inode) {
            let (member, store) = self.member(inode)?;
            if offset == 0 {
                self.ahead.note_miss(&member);
            }
            // A remote counts its own failures.
            let count = |error: &_| {
                let serial = self.files.collection(inode).filter(|_| !store.is_supplied());
                let own = serial.and_then(|serial| self.registry.with_serial(serial));
                own.inspect(|it| it.read_stats.note_error(*member.document.content.hash(), offset, error));
            };
            return member.document.read_pieces(&store, offset, size).inspect_err(count).map_err(logged);
        }
        match self.node(inode)? {
            FsNode::InfoFile(file) => Ok(vec![file.read(offset, size, &mut Vec::new()).map_err(logged)?.into()]),
            _ => Err(Refusal::IsADirectory),
        }
    }

    pub fn extended_attribute(&self, inode: u64, name: &[u8]) -> Result<String, Refusal> {
        // Once told that these are unsupported, programs such as `ls` stop asking for access lists and labels.
        if !name.starts_with(b"user.") {
            return Err(Refusal::Unsupported);
        }
        let found = self.extended_attributes(inode)?.into_iter().find(|(own, _)| own.as_bytes() == name);
        found.map(|(_, value)| value).ok_or(Refusal::NoSuchAttribute)
    }

    pub fn extended_attributes(&self, inode: u64) -> Result<Vec<(&'static str, String)>, Refusal> {
        if !Files::is_member(inode) {
            return self.node(inode).map(|_| Vec::new());
        }
        let document = self.member(inode)?.0.document;
        // The kernel's limit for a value, which a `data:` URI can exceed.
        let uri = document.locator.uri().filter(|uri| uri.len() <= 65_536);
        let values = [uri, Some(document.content.hash().to_string()), Some(document.media.media_type.to_string())];
        Ok(ATTRIBUTE_NAMES.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?))).collect())
    }

    /// The number of members, and their bytes, in the collections that are open.
    pub fn totals(&self) -> (u64, u64) {
        let collections = match self.node(ROOT) {
            Ok(FsNode::Directory { view, .. }) => vec![view.collection],
            _ => self.registry.collections(),
        };
        let sizes = collections.iter().filter_map(|collection| collection.current()).map(|snapshot| snapshot.size());
        sizes.fold((0, 0), |sum, size| (sum.0 + size.0, sum.1.saturating_add(size.1)))
    }

    /// The current snapshot of `shown`, if there is one and `caller` may look into its directory `path`.
    pub(super) fn snapshot_for<'a>(
        &self,
        view: &View,
        shown: &'a Shown,
        path: &[u8],
        caller: Caller,
    ) -> Result<&'a Arc<Snapshot>, Refusal> {
        let absent = || if view.collection.is_closed() { Refusal::NotFound } else { Refusal::Failed };
        let snapshot = shown.current.as_ref().ok_or_else(absent)?;
        // The kernel checks modes, but may have checked the top directory's before the first snapshot gave it one.
        let unchecked = self.shared && view.kept.is_none() && path.is_empty();
        match !unchecked || snapshot.top().access.lets_list(caller.uid, || groups_of(caller)) {
            true => Ok(snapshot),
            false => Err(Refusal::Denied),
        }
    }
}

fn groups_of(caller: Caller) -> Vec<u32> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", caller.pid)).unwrap_or_default();
    let others = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    others.split_whitespace().flat_map(str::parse).chain([caller.gid]).collect()
}
