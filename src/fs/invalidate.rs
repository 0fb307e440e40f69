//! Tells the kernel which of its cached names are about to be wrong.
//!
//! A change has two steps. First the names that will change are dropped from the cache, while
//! lookups still answer from the old snapshot but forbid caching. Then the snapshot is replaced.
//! So no reader that has seen something new can see anything old after it.

use super::Filesystem;
use super::info::FILES;
use super::inodes::{Key, ROOT};
use crate::collection::{Collection, Observer};
use crate::resolve::Name;
use crate::snapshot::{Change, Directory, Snapshot, layout};

impl Filesystem {
    fn forget_names<N: AsRef<[u8]>>(&self, names: impl IntoIterator<Item = (u64, N)>) {
        if let Some(kernel) = self.kernel.get() {
            names.into_iter().for_each(|(parent, name)| kernel.forget_name(parent, name.as_ref()));
        }
    }

    fn directory_number(&self, collection: &Collection, path: &[u8]) -> Option<u64> {
        self.inodes.lock().number(&Key::Directory(collection.serial, path.into()))
    }

    /// Drops the attributes of the directories that differ.
    fn forget_directories(&self, collection: &Collection, old: Option<&Snapshot>, new: &Snapshot) {
        let looks = |snapshot: &Snapshot, directory: &Directory| {
            (directory.signature, directory.modified, snapshot.directory_access(&directory.path))
        };
        let differs = |directory: &&Directory| {
            old.and_then(|old| Some(looks(old, old.directory(&directory.path)?))) != Some(looks(new, directory))
        };
        let inodes = new
            .directories()
            .iter()
            .filter(differs)
            .filter_map(|directory| self.directory_number(collection, &directory.path));
        if let Some(kernel) = self.kernel.get() {
            inodes.for_each(|inode| kernel.forget_attributes(inode));
        }
    }

    fn drop_unused(&self, inodes: impl IntoIterator<Item = u64>) {
        for inode in inodes {
            if self.inodes.lock().drop_if_unused(inode) {
                self.handles.lock().forget_cache(inode);
            }
        }
    }
}

/// The directories that `ours` has and `theirs` has not.
fn only_in<'a>(ours: &'a Snapshot, theirs: &'a Snapshot) -> impl Iterator<Item = &'a Name> {
    ours.directories().iter().map(|directory| &directory.path).filter(|path| theirs.directory(path).is_none())
}

impl Observer for Filesystem {
    fn replacing(&self, collection: &Collection, old: &Snapshot, new: &Snapshot, changes: &[Change]) {
        let paths = changes.iter().map(|change| &change.path).chain(only_in(old, new)).chain(only_in(new, old));
        self.forget_names(paths.filter_map(|path| {
            let (directory, name) = layout::split(path);
            Some((self.directory_number(collection, directory)?, name))
        }));
        self.forget_directories(collection, Some(old), new);
    }

    fn replaced(&self, collection: &Collection, old: Option<&Snapshot>, new: &Snapshot) {
        // Again, in case an answer from before the change was still on its way.
        self.forget_directories(collection, old, new);
        let Some(old) = old else { return };
        // These names are not trusted, but until they are dropped their inodes hold the old bytes.
        let provisional = self.provisional.lock().remove(&collection.serial);
        self.forget_names(provisional.into_iter().flatten());
        let info = self.inodes.lock().number(&Key::Info(collection.serial));
        self.forget_names(info.into_iter().flat_map(|info| FILES.map(|(name, _)| (info, name))));
        self.drop_unused(only_in(old, new).filter_map(|path| self.directory_number(collection, path)));
        self.released(collection);
    }

    fn released(&self, collection: &Collection) {
        let inodes = self.inodes.lock();
        let Some(shelf) = inodes.number(&Key::Shelf(collection.serial)) else { return };
        let on_shelf = inodes.nodes().filter_map(|(_, key)| match key {
            Key::Kept(view, label, snapshot) if *view == collection.serial => Some((label.clone(), *snapshot)),
            _ => None,
        });
        let on_shelf: Vec<(String, u64)> = on_shelf.collect();
        drop(inodes);
        // Someone may still be in an older snapshot of a name that the kernel now has right.
        let is_right = |label: &String| {
            collection.kept_in_memory(label).is_some_and(|kept| on_shelf.contains(&(label.clone(), kept.serial)))
        };
        self.forget_names(on_shelf.iter().filter(|(label, _)| !is_right(label)).map(|(label, _)| (shelf, label)));
    }

    fn renamed(&self, name: &str) {
        self.forget_names([(ROOT, name)]);
        self.kernel.get().inspect(|kernel| kernel.forget_attributes(ROOT));
        let all: Vec<u64> = self.inodes.lock().nodes().map(|(inode, _)| inode).collect();
        self.drop_unused(all);
    }
}
