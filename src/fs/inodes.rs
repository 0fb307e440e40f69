//! The inodes that the kernel knows, apart from members. Each holds what it shows until the kernel forgets it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::info::{InfoFile, InfoKind};
use super::pool::Queue;
use crate::collection::{Collection, Shown};
use crate::resolve::Name;
use crate::snapshot::{Snapshot, next_serial};

pub const ROOT: u64 = 1;

/// One tree of directories: a collection as it is from moment to moment, or a kept snapshot.
#[derive(Clone)]
pub struct View {
    /// The collection's serial, or for a kept snapshot a number of its own.
    pub serial: u64,
    pub collection: Arc<Collection>,
    /// `None` for the view that follows the collection.
    pub kept: Option<Arc<Snapshot>>,
}

impl View {
    pub fn current(collection: Arc<Collection>) -> Self {
        Self { serial: collection.serial, collection, kept: None }
    }

    pub fn queue(&self) -> Queue {
        Queue::Collection(self.collection.serial)
    }

    pub fn shown(&self) -> Shown {
        match &self.kept {
            Some(kept) => Shown { current: Some(kept.clone()), ..Shown::default() },
            None => self.collection.shown(),
        }
    }
}

/// What an inode shows, if it is no member.
#[derive(Clone)]
pub enum FsNode {
    /// The directory of all collections.
    Root,
    /// `.default`, with the name of the collection that it leads to.
    DefaultLink(String),
    Directory {
        view: View,
        path: Name,
        parent: u64,
    },
    /// `.collection`
    Info(View),
    InfoFile(Arc<InfoFile>),
    /// `.collection/snapshots`
    Snapshots(Arc<Collection>),
}

/// What makes a node the same inode at the next lookup. The first number is a view's serial.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Root,
    DefaultLink(String),
    Directory(u64, Name),
    Info(u64),
    /// The last number is the file's [`InfoKind::version`].
    InfoFile(u64, InfoKind, u64),
    Snapshots(u64),
    /// The top of a kept snapshot, by its name in `.collection/snapshots` and the snapshot's serial.
    Kept(u64, String, u64),
}

struct KnownNode {
    key: Key,
    node: FsNode,
    lookups: u64,
    /// The node is a directory that its collection no longer has.
    is_removed: bool,
}

#[derive(Default)]
pub struct Inodes {
    nodes: BTreeMap<u64, KnownNode>,
    numbers: BTreeMap<Key, u64>,
}

impl Inodes {
    /// The root is the top of the `only` collection, or else the directory of all collections.
    pub fn new(only: Option<Arc<Collection>>) -> Self {
        let (key, node) = match only.map(View::current) {
            Some(view) => (
                Key::Directory(view.serial, Name::default()),
                FsNode::Directory { view, path: Name::default(), parent: ROOT },
            ),
            None => (Key::Root, FsNode::Root),
        };
        let mut inodes = Self::default();
        inodes.numbers.insert(key.clone(), ROOT);
        inodes.nodes.insert(ROOT, KnownNode { key, node, lookups: u64::MAX, is_removed: false });
        inodes
    }

    pub fn get(&self, inode: u64) -> Option<FsNode> {
        self.nodes.get(&inode).map(|known| known.node.clone())
    }

    pub fn find(&self, key: &Key) -> Option<FsNode> {
        self.get(self.number(key)?)
    }

    pub fn number(&self, key: &Key) -> Option<u64> {
        self.numbers.get(key).copied()
    }

    /// The least inode number that is not below `inode`.
    pub fn first_from(&self, inode: u64) -> Option<u64> {
        self.nodes.range(inode..).next().map(|(inode, _)| *inode)
    }

    /// The name and the snapshot's serial of each known directory in a collection's `.collection/snapshots`.
    pub fn kept_directories(&self, collection: u64) -> Vec<(String, u64)> {
        let keys = self.numbers.range(Key::Kept(collection, String::new(), 0)..).map(|(key, _)| key);
        let kept = keys.map_while(|key| match key {
            Key::Kept(view, label, snapshot) if *view == collection => Some((label.clone(), *snapshot)),
            _ => None,
        });
        kept.collect()
    }

    /// Counts `lookups` of the node with this key, which is made if there is none.
    pub fn remember(&mut self, key: Key, lookups: u64, make: impl FnOnce() -> FsNode) -> (u64, FsNode) {
        let inode = *self.numbers.entry(key.clone()).or_insert_with(next_serial);
        let known =
            self.nodes.entry(inode).or_insert_with(|| KnownNode { key, node: make(), lookups: 0, is_removed: false });
        known.lookups = known.lookups.saturating_add(lookups);
        (inode, known.node.clone())
    }

    pub fn remember_directory(&mut self, view: &View, path: &Name, parent: u64, lookups: u64) -> u64 {
        let make = || FsNode::Directory { view: view.clone(), path: path.clone(), parent };
        self.remember(Key::Directory(view.serial, path.clone()), lookups, make).0
    }

    /// Counts more lookups of a node, if there is one of this number.
    pub fn count(&mut self, inode: u64, lookups: u64) {
        if let Some(known) = self.nodes.get_mut(&inode) {
            known.lookups = known.lookups.saturating_add(lookups);
        }
    }

    pub fn forget(&mut self, inode: u64, count: u64) {
        if let Some(known) = self.nodes.get_mut(&inode) {
            known.lookups = known.lookups.saturating_sub(count);
        }
    }

    pub fn set_removed(&mut self, inode: u64, is_removed: bool) {
        if let Some(known) = self.nodes.get_mut(&inode) {
            known.is_removed = is_removed;
        }
    }

    pub fn is_removed(&self, inode: u64) -> bool {
        self.nodes.get(&inode).is_some_and(|known| known.is_removed)
    }

    /// The node, if the kernel has no reference to it.
    pub fn unused(&self, inode: u64) -> Option<FsNode> {
        self.nodes.get(&inode).filter(|known| known.lookups == 0).map(|known| known.node.clone())
    }

    /// Removes a node. False if the kernel has looked it up again meanwhile.
    pub fn remove_unused(&mut self, inode: u64) -> bool {
        let removed = self.unused(inode).and_then(|_| self.nodes.remove(&inode));
        removed.inspect(|known| _ = self.numbers.remove(&known.key)).is_some()
    }
}

impl FsNode {
    /// Whether to keep the node after the kernel has forgotten it. A directory of a current snapshot is kept, so that
    /// its inode number does not depend on the kernel's cache. This may load a page, but never waits for a server,
    /// so a remote's directory is taken to exist.
    pub fn outlasts_lookups(&self) -> bool {
        let Self::Directory { view: View { kept: None, collection, .. }, path, .. } = self else { return false };
        let exists = |snapshot: Arc<Snapshot>| snapshot.is_remote() || !matches!(snapshot.directory(path), Ok(None));
        !collection.is_closed() && (path.is_empty() || collection.current().is_some_and(exists))
    }
}
