//! What the inodes that are no member show, and how the journal keeps that.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::info::{InfoFile, InfoKind, SavedInfoFile};
use super::pool::Queue;
use crate::collection::{Collection, Entry, Inheritance, Journal, Journaled, Shown};
use crate::resolve::Name;
use crate::snapshot::Snapshot;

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

    pub fn save(&self) -> SavedView {
        SavedView { collection: self.collection.serial, kept: self.kept.as_ref().map(|_| self.serial) }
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
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

/// A [`View`] without its snapshot.
#[derive(Serialize, Deserialize)]
pub struct SavedView {
    collection: u64,
    /// The view's serial, if it is of a kept snapshot.
    kept: Option<u64>,
}

impl SavedView {
    /// `None` for the view of a kept snapshot with no `snapshot`.
    pub fn restore(self, snapshot: Option<Arc<Snapshot>>, inheritance: &Inheritance) -> Option<View> {
        let collection = inheritance.collection(self.collection);
        match self.kept {
            Some(serial) => Some(View { serial, collection, kept: Some(snapshot?) }),
            None => Some(View::current(collection)),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct NodeRecord {
    pub inode: u64,
    key: Key,
    node: SavedNode,
}

impl Journaled for NodeRecord {
    const TOPIC: &str = "node";
}

#[derive(Serialize, Deserialize)]
enum SavedNode {
    Root,
    DefaultLink(String),
    Directory { view: SavedView, path: Name, parent: u64 },
    Info(SavedView),
    InfoFile(SavedInfoFile),
    Snapshots(u64),
}

impl Key {
    fn view(&mut self) -> Option<&mut u64> {
        match self {
            Self::Root | Self::DefaultLink(_) => None,
            Self::Directory(view, _) | Self::Info(view) | Self::InfoFile(view, ..) => Some(view),
            Self::Snapshots(view) | Self::Kept(view, ..) => Some(view),
        }
    }
}

impl NodeRecord {
    pub fn write(journal: &Arc<Journal>, inode: u64, mut key: Key, node: &FsNode) -> Entry {
        let of_view = |view: &View| view.kept.clone().map(|kept| (view.collection.serial, kept));
        let (node, snapshot) = match node {
            FsNode::Root => (SavedNode::Root, None),
            FsNode::DefaultLink(target) => (SavedNode::DefaultLink(target.clone()), None),
            FsNode::Directory { view, path, parent } => {
                (SavedNode::Directory { view: view.save(), path: path.clone(), parent: *parent }, of_view(view))
            }
            FsNode::Info(view) => (SavedNode::Info(view.save()), of_view(view)),
            FsNode::InfoFile(file) => {
                let (saved, snapshot) = file.save();
                (SavedNode::InfoFile(saved), key.view().copied().zip(snapshot.cloned()))
            }
            FsNode::Snapshots(collection) => (SavedNode::Snapshots(collection.serial), None),
        };
        let record = Self { inode, key, node };
        match snapshot {
            Some((collection, snapshot)) => journal.record_with(&record, collection, &snapshot),
            None => journal.record(&record),
        }
    }

    /// The serial of the view that the node is in, if that is of a kept snapshot.
    pub fn kept_view(&self) -> Option<u64> {
        match &self.node {
            SavedNode::Directory { view, .. } | SavedNode::Info(view) => view.kept,
            _ => None,
        }
    }

    /// `None` if the node needs a snapshot and there is none. Kept views keep their serials, and collections have new ones.
    pub fn restore(
        self,
        snapshot: Option<Arc<Snapshot>>,
        inheritance: &Inheritance,
        is_kept_view: impl Fn(u64) -> bool,
    ) -> Option<(Key, FsNode)> {
        let Self { mut key, node, .. } = self;
        if let Some(view) = key.view().filter(|view| !is_kept_view(**view)) {
            *view = inheritance.collection(*view).serial;
        }
        let node = match node {
            SavedNode::Root => FsNode::Root,
            SavedNode::DefaultLink(target) => FsNode::DefaultLink(target),
            SavedNode::Directory { view, path, parent } => {
                FsNode::Directory { view: view.restore(snapshot, inheritance)?, path, parent }
            }
            SavedNode::Info(view) => FsNode::Info(view.restore(snapshot, inheritance)?),
            SavedNode::InfoFile(file) => FsNode::InfoFile(Arc::new(file.restore(snapshot)?)),
            SavedNode::Snapshots(collection) => FsNode::Snapshots(inheritance.collection(collection)),
        };
        Some((key, node))
    }
}
