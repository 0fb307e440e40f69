//! The inodes that the kernel knows. Each holds what it shows until the kernel forgets it.

use std::collections::HashMap;
use std::sync::Arc;

use triomphe::Arc as SlimArc;

use super::files::Files;
use super::info::{InfoFile, InfoKind};
use crate::collection::{Collection, Shown};
use crate::resolve::Name;
use crate::snapshot::{Document, Snapshot, next_serial};

pub const ROOT: u64 = 1;

/// One tree of directories: a collection as it is from moment to moment, or a kept snapshot.
#[derive(Clone)]
pub struct View {
    pub serial: u64,
    pub collection: Arc<Collection>,
    pub kept: Option<Arc<Snapshot>>,
}

impl View {
    pub fn current(collection: Arc<Collection>) -> Self {
        Self { serial: collection.serial, collection, kept: None }
    }

    pub fn shown(&self) -> Shown {
        match &self.kept {
            Some(kept) => Shown { current: Some(kept.clone()), ..Shown::default() },
            None => self.collection.shown(),
        }
    }
}

/// Anything but a member.
#[derive(Clone)]
pub enum Node {
    /// The directory of all collections.
    Root,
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
    Shelf(Arc<Collection>),
}

/// What makes a node the same inode at the next lookup. The first number is a view's serial.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    Root,
    DefaultLink(String),
    Directory(u64, Name),
    Info(u64),
    /// With a number that changes when its contents do.
    InfoFile(u64, InfoKind, u64),
    Shelf(u64),
    /// The top of a kept snapshot, by its name on the shelf and the snapshot's serial.
    Kept(u64, String, u64),
}

pub enum Inode {
    File { document: SlimArc<Document>, row: u32 },
    Node(Node),
}

struct Slot {
    key: Key,
    node: Node,
    lookups: u64,
}

#[derive(Default)]
pub struct Inodes {
    pub files: Files,
    nodes: HashMap<u64, Slot>,
    numbers: HashMap<Key, u64>,
}

impl Inodes {
    pub fn new(only: Option<Arc<Collection>>) -> Self {
        let (key, node) = match only.map(View::current) {
            Some(view) => (
                Key::Directory(view.serial, Name::default()),
                Node::Directory { view, path: Name::default(), parent: ROOT },
            ),
            None => (Key::Root, Node::Root),
        };
        let mut inodes = Self::default();
        inodes.numbers.insert(key.clone(), ROOT);
        inodes.nodes.insert(ROOT, Slot { key, node, lookups: u64::MAX });
        inodes
    }

    pub fn get(&self, inode: u64) -> Option<Inode> {
        match self.files.get(inode) {
            Some(file) => Some(Inode::File { document: file.document.clone(), row: file.row }),
            None => self.nodes.get(&inode).map(|slot| Inode::Node(slot.node.clone())),
        }
    }

    pub fn number(&self, key: &Key) -> Option<u64> {
        self.numbers.get(key).copied()
    }

    pub fn nodes(&self) -> impl Iterator<Item = (u64, &Key)> {
        self.nodes.iter().map(|(inode, slot)| (*inode, &slot.key))
    }

    /// Counts `lookups` of the node with this key, which is made if there is none.
    pub fn remember(&mut self, key: Key, lookups: u64, make: impl FnOnce() -> Node) -> (u64, Node) {
        let inode = *self.numbers.entry(key.clone()).or_insert_with(next_serial);
        let slot = self.nodes.entry(inode).or_insert_with(|| Slot { key, node: make(), lookups: 0 });
        slot.lookups = slot.lookups.saturating_add(lookups);
        (inode, slot.node.clone())
    }

    pub fn remember_directory(&mut self, view: &View, path: &Name, parent: u64, lookups: u64) -> u64 {
        let make = || Node::Directory { view: view.clone(), path: path.clone(), parent };
        self.remember(Key::Directory(view.serial, path.clone()), lookups, make).0
    }

    /// Counts more lookups of a node, if there is one of this number.
    pub fn count(&mut self, inode: u64, lookups: u64) {
        if let Some(slot) = self.nodes.get_mut(&inode) {
            slot.lookups = slot.lookups.saturating_add(lookups);
            self.drop_if_unused(inode);
        }
    }

    /// True if that may have let go of something in the store.
    pub fn forget(&mut self, inode: u64, count: u64) -> bool {
        if let Some(slot) = self.nodes.get_mut(&inode) {
            slot.lookups = slot.lookups.saturating_sub(count);
            return self.drop_if_unused(inode);
        }
        self.files.forget(inode, count)
    }

    /// A collection's directory stays while it exists, so that its number does not depend on the
    /// kernel's cache.
    pub fn drop_if_unused(&mut self, inode: u64) -> bool {
        let Some(slot) = self.nodes.get(&inode).filter(|slot| slot.lookups == 0) else { return false };
        if let Node::Directory { view: View { kept: None, collection, .. }, path, .. } = &slot.node
            && !collection.is_closed()
            && (path.is_empty() || collection.current().is_some_and(|snapshot| snapshot.directory(path).is_some()))
        {
            return false;
        }
        self.numbers.remove(&slot.key);
        self.nodes.remove(&inode);
        true
    }
}
