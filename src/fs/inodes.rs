//! The inodes that the kernel knows, apart from members. Each holds what it shows until the kernel forgets it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::lookups::Lookups;
use super::node::{FsNode, Key, NodeRecord, ROOT, View};
use crate::collection::{Collection, Entry, Journal};
use crate::resolve::Name;
use crate::snapshot::next_serial;

struct KnownNode {
    _entry: Option<Entry>,
    key: Key,
    node: FsNode,
    lookups: Lookups,
    /// The node is a directory that its collection no longer has.
    is_removed: bool,
}

#[derive(Default)]
pub struct Inodes {
    nodes: BTreeMap<u64, KnownNode>,
    numbers: BTreeMap<Key, u64>,
    journal: Option<Arc<Journal>>,
}

impl Inodes {
    /// The root is the top of the `only` collection, or else the directory of all collections.
    pub fn new(only: Option<Arc<Collection>>, journal: Option<Arc<Journal>>) -> Self {
        let (key, node) = match only.map(View::current) {
            Some(view) => (
                Key::Directory(view.serial, Name::default()),
                FsNode::Directory { view, path: Name::default(), parent: ROOT },
            ),
            None => (Key::Root, FsNode::Root),
        };
        let mut inodes = Self::default();
        inodes.insert(ROOT, key, node, Lookups::FOREVER);
        Self { journal, ..inodes }
    }

    pub fn insert(&mut self, inode: u64, key: Key, node: FsNode, lookups: Lookups) {
        let _entry = self.journal.as_ref().map(|journal| NodeRecord::write(journal, inode, key.clone(), &node));
        self.numbers.insert(key.clone(), inode);
        self.nodes.insert(inode, KnownNode { _entry, key, node, lookups, is_removed: false });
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
    pub fn remember(&mut self, key: Key, lookups: u32, make: impl FnOnce() -> FsNode) -> (u64, FsNode) {
        let (inode, node) = self.number(&key).zip(self.find(&key)).unwrap_or_else(|| {
            let (inode, node) = (next_serial(), make());
            self.insert(inode, key, node.clone(), Lookups::NONE);
            (inode, node)
        });
        self.update_lookups(inode, |count| count.plus(lookups));
        (inode, node)
    }

    pub fn remember_directory(&mut self, view: &View, path: &Name, parent: u64, lookups: u32) -> u64 {
        let make = || FsNode::Directory { view: view.clone(), path: path.clone(), parent };
        self.remember(Key::Directory(view.serial, path.clone()), lookups, make).0
    }

    /// Changes the count of a node's lookups, if there is a node of this number.
    pub fn update_lookups(&mut self, inode: u64, update: impl FnOnce(Lookups) -> Lookups) {
        if let Some(known) = self.nodes.get_mut(&inode) {
            known.lookups = update(known.lookups);
        }
    }

    /// The inherited nodes to ask the kernel about, each with whether it is the second time.
    pub fn begin_asking(&mut self) -> Vec<(u64, bool)> {
        let begin = |(inode, known): (&u64, &mut KnownNode)| {
            let is_second_time;
            (known.lookups, is_second_time) = known.lookups.before_asking()?;
            Some((*inode, is_second_time))
        };
        self.nodes.iter_mut().filter_map(begin).collect()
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
        self.nodes.get(&inode).filter(|known| known.lookups == Lookups::NONE).map(|known| known.node.clone())
    }

    /// Removes a node. False if the kernel has looked it up again meanwhile.
    pub fn remove_unused(&mut self, inode: u64) -> bool {
        let removed = self.unused(inode).and_then(|_| self.nodes.remove(&inode));
        removed.inspect(|known| _ = self.numbers.remove(&known.key)).is_some()
    }
}
