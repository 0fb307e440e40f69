//! Finding a name in a directory.

use std::sync::Arc;

use super::info::{FILES, InfoFile, SNAPSHOTS};
use super::kernel::{Attributes, Caller, Refusal, directory_attributes, file_attributes, logged};
use super::node::{FsNode, Key, ROOT, View};
use super::tree::Filesystem;
use crate::collection::Collection;
use crate::resolve::Name;
use crate::snapshot::path::{INFO, join};
use crate::snapshot::{Child, next_serial};

pub const DEFAULT_LINK: &[u8] = b".default";

/// The answer to a lookup. If it found something, that counts as one more reference to the inode.
#[derive(Debug)]
pub struct Found {
    /// `None` if there is no such name.
    pub attributes: Option<Attributes>,
    /// The kernel may cache the name, since it will be told when the name changes.
    pub lasting: bool,
}

impl Filesystem {
    pub fn lookup(&self, parent: u64, name: &[u8], caller: Caller) -> Result<Found, Refusal> {
        match self.node(parent)? {
            FsNode::Directory { view, path, .. } if path.is_empty() && name == INFO => {
                self.count_lookup(Key::Info(view.serial), true, || FsNode::Info(view))
            }
            FsNode::Directory { view, path, .. } => self.in_member_directory(parent, &view, &path, name, caller),
            FsNode::Root => self.in_root(name),
            FsNode::Info(view) => self.in_info(view, name),
            FsNode::Snapshots(collection) => self.in_snapshots_directory(parent, &collection, name),
            FsNode::DefaultLink(_) | FsNode::InfoFile(_) => Err(Refusal::NotADirectory),
        }
    }

    /// Answers with the node of this key, which is made if there is none, and counts one reference to it.
    fn count_lookup(&self, key: Key, lasting: bool, make: impl FnOnce() -> FsNode) -> Result<Found, Refusal> {
        let (inode, node) = self.inodes.lock().remember(key, 1, make);
        let attributes = self.node_attributes(inode, &node).inspect_err(|_| self.forget(inode, 1))?;
        Ok(Found { attributes: Some(attributes), lasting })
    }

    fn in_member_directory(
        &self,
        parent: u64,
        view: &View,
        directory: &[u8],
        name: &[u8],
        caller: Caller,
    ) -> Result<Found, Refusal> {
        let shown = view.shown();
        let snapshot = self.snapshot_for(view, &shown, directory, caller)?;
        let path = join(directory, name);
        let child = snapshot.find(&path).map_err(logged)?;
        let lasting = shown.incoming.as_ref().is_none_or(|incoming| incoming.has_the_same(&path, child.as_ref()));
        if !lasting && child.is_some() {
            self.uncached_names.lock().entry(view.serial).or_default().push((parent, name.into()));
        }
        let attributes = child.map(|child| match child {
            Child::File(member) => {
                self.ahead.note_snapshot(snapshot);
                let inode = self.files.remember(&member, snapshot, view.collection.serial);
                file_attributes(inode, &member.document)
            }
            Child::Directory(directory) => {
                let inode = self.inodes.lock().remember_directory(view, &directory.path, parent, 1);
                Attributes { fleeting: shown.incoming.is_some(), ..directory_attributes(inode, &directory) }
            }
        });
        Ok(Found { attributes, lasting })
    }

    fn in_root(&self, name: &[u8]) -> Result<Found, Refusal> {
        if let Some(target) = self.default_target().filter(|_| name == DEFAULT_LINK) {
            return self.count_lookup(Key::DefaultLink(target.clone()), true, || FsNode::DefaultLink(target));
        }
        let Ok(collection) = self.registry.get(str::from_utf8(name).unwrap_or_default()) else {
            return Ok(Found { attributes: None, lasting: true });
        };
        let inode = self.inodes.lock().remember_directory(&View::current(collection), &Name::default(), ROOT, 1);
        Ok(Found { attributes: self.attributes(inode).ok(), lasting: true })
    }

    /// The name of the default collection, if that exists.
    pub(super) fn default_target(&self) -> Option<String> {
        self.registry.default_name().filter(|name| self.registry.get(name).is_ok())
    }

    fn in_info(&self, view: View, name: &[u8]) -> Result<Found, Refusal> {
        if name == SNAPSHOTS && view.kept.is_none() {
            return self.count_lookup(Key::Snapshots(view.serial), true, || FsNode::Snapshots(view.collection));
        }
        let Some(&(_, kind)) = FILES.iter().find(|(own, _)| *own == name) else {
            return Ok(Found { attributes: None, lasting: true });
        };
        let shown = view.shown();
        let key = Key::InfoFile(view.serial, kind, kind.version(&shown).ok_or(Refusal::Failed)?);
        let known = self.inodes.lock().find(&key);
        // Making the file can take a pass over every member, so no lock is held meanwhile.
        let make = || {
            InfoFile::new(kind, &shown, view.kept.is_some(), self.shared).map(|file| FsNode::InfoFile(Arc::new(file)))
        };
        let node = known.map_or_else(make, Ok).map_err(logged)?;
        // The name is cached only in a kept snapshot, so that `id` is never behind or ahead of the members.
        self.count_lookup(key, view.kept.is_some(), || node)
    }

    fn in_snapshots_directory(&self, parent: u64, collection: &Arc<Collection>, name: &[u8]) -> Result<Found, Refusal> {
        let label = str::from_utf8(name).unwrap_or_default();
        let Some(snapshot) = collection.kept_as(label).map_err(|error| logged(error.at(&collection.name)))? else {
            return Ok(Found { attributes: None, lasting: false });
        };
        let key = Key::Kept(collection.serial, label.to_owned(), snapshot.serial);
        let view = View { serial: next_serial(), collection: collection.clone(), kept: Some(snapshot.clone()) };
        let found = self.count_lookup(key, true, || FsNode::Directory { view, path: Name::default(), parent })?;
        // If the snapshot was released meanwhile, its invalidation is past, so the name must not be cached.
        let lasting = collection.kept_in_memory(label).is_some_and(|still| Arc::ptr_eq(&still, &snapshot));
        Ok(Found { lasting, ..found })
    }
}
