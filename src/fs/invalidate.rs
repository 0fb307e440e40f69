//! Tells the kernel which of its cached names are about to be wrong.
//!
//! A change has two steps. First the names that will change are dropped from the cache, while
//! lookups still answer from the old snapshot but forbid caching. Then the snapshot is replaced.
//! So no reader that has seen something new can see anything old after it.

use super::info::FILES;
use super::node::{FsNode, Key, ROOT};
use super::tree::Filesystem;
use crate::collection::Observer;
use crate::resolve::Name;
use crate::snapshot::path::split;
use crate::snapshot::{Changes, DirectoryChange};

impl Filesystem {
    fn forget_names<N: AsRef<[u8]>>(&self, names: impl IntoIterator<Item = (u64, N)>) {
        if let Some(kernel) = self.kernel.get() {
            names.into_iter().for_each(|(parent, name)| kernel.forget_name(parent, name.as_ref()));
        }
    }

    /// The inode of a collection's directory, if it has one.
    fn directory_number(&self, collection: u64, path: &[u8]) -> Option<u64> {
        self.inodes.lock().number(&Key::Directory(collection, path.into()))
    }

    fn forget_attributes<'a>(&self, collection: u64, directories: impl Iterator<Item = &'a Name>) {
        if let Some(kernel) = self.kernel.get() {
            directories
                .filter_map(|path| self.directory_number(collection, path))
                .for_each(|it| kernel.forget_attributes(it));
        }
    }

    fn forget_listings(&self, directories: impl IntoIterator<Item = u64>) {
        if let Some(kernel) = self.kernel.get() {
            directories.into_iter().for_each(|directory| kernel.forget_listing(directory));
        }
    }
}

fn added_or_removed(changes: &Changes) -> impl Iterator<Item = (&Name, &DirectoryChange)> {
    changes.directories.iter().filter(|(_, change)| **change != DirectoryChange::Altered)
}

impl Observer for Filesystem {
    fn replacing(&self, collection: u64, changes: &Changes) {
        let come_or_gone = added_or_removed(changes).map(|(path, _)| path);
        self.forget_names(changes.members.iter().map(|change| &change.path).chain(come_or_gone).filter_map(|path| {
            let (directory, name) = split(path);
            Some((self.directory_number(collection, directory)?, name))
        }));
        self.forget_attributes(collection, changes.directories.keys());
    }

    fn replaced(&self, collection: u64, changes: Option<&Changes>) {
        let Some(changes) = changes else { return self.forget_attributes(collection, [Name::default()].iter()) };
        // Again, in case an answer from before the change was still on its way.
        self.forget_attributes(collection, changes.directories.keys());
        self.forget_listings(changes.directories.keys().filter_map(|path| self.directory_number(collection, path)));
        // The kernel was told not to trust these names, but until they are dropped their inodes hold the old bytes.
        let uncached_names = self.uncached_names.lock().remove(&collection);
        self.forget_names(uncached_names.into_iter().flatten());
        let info = self.inodes.lock().number(&Key::Info(collection));
        self.forget_names(info.into_iter().flat_map(|info| FILES.map(|(name, _)| (info, name))));
        for (path, change) in added_or_removed(changes) {
            let Some(inode) = self.directory_number(collection, path) else { continue };
            self.inodes.lock().set_removed(inode, *change == DirectoryChange::Removed);
            self.drop_if_unused(inode);
        }
        self.kept_changed(collection);
    }

    fn kept_changed(&self, serial: u64) {
        let inodes = self.inodes.lock();
        let Some(snapshots) = inodes.number(&Key::Snapshots(serial)) else { return };
        let Some(FsNode::Snapshots(collection)) = inodes.get(snapshots) else { return };
        let known = inodes.kept_directories(serial);
        drop(inodes);
        // One name can have several inodes, if a reader is still in an older snapshot. The name is left alone if any of
        // them has the snapshot that the name stands for now.
        let is_right = |label: &String| {
            collection.kept_in_memory(label).is_some_and(|kept| known.contains(&(label.clone(), kept.serial)))
        };
        self.forget_names(known.iter().filter(|(label, _)| !is_right(label)).map(|(label, _)| (snapshots, label)));
        self.forget_listings([snapshots]);
    }

    fn renamed(&self, name: &str) {
        self.forget_names([(ROOT, name)]);
        self.kernel.get().inspect(|kernel| kernel.forget_attributes(ROOT));
        let mut next = 0;
        loop {
            let Some(inode) = self.inodes.lock().first_from(next) else { break };
            self.drop_if_unused(inode);
            next = inode + 1;
        }
    }
}
