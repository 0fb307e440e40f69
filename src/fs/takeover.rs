//! Taking on the inodes and the open directories that the last daemon of the mount gave to the kernel.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use collectionfs_common::error::Result;
use rayon::prelude::*;

use super::files::LeafRecord;
use super::handles::HandleRecord;
use super::kernel::Kernel;
use super::lookups::Lookups;
use super::node::{FsNode, Key, NodeRecord, ROOT};
use super::pool::spawn;
use super::tree::Filesystem;
use crate::collection::{Inheritance, Observer};

/// The time between two questions to the kernel about one inode.
const ASKING_INTERVAL: Duration = Duration::from_secs(1);

impl Filesystem {
    /// Call it before any request is read. What cannot be read from the store is logged, and fails its own readers.
    pub fn adopt(&self, inheritance: &Inheritance) -> Result<()> {
        let (mut inodes, mut handles) = (self.inodes.lock(), self.handles.lock());
        let nodes = inheritance.records::<NodeRecord>()?;
        let kept_views: HashSet<u64> = nodes.iter().filter_map(|(record, _)| record.kept_view()).collect();
        handles.distrust_cache(ROOT);
        for (record, snapshot) in nodes {
            let inode = record.inode;
            let Some((key, node)) = record.restore(snapshot, inheritance, |view| kept_views.contains(&view)) else {
                continue;
            };
            if let FsNode::Directory { view, .. } = &node {
                handles.distrust_cache(inode);
                if let (Key::Kept(_, label, _), Some(snapshot)) = (&key, &view.kept) {
                    inheritance.keep_label(&view.collection, label, snapshot);
                }
            }
            inodes.insert(inode, key, node, Lookups::DOUBTFUL);
        }
        let lost = |error| log::error!("some readers will get errors after the restart: {error}");
        for (record, snapshot) in inheritance.records::<HandleRecord>()? {
            handles.adopt(record, snapshot, inheritance).unwrap_or_else(lost);
        }
        let leaves = inheritance.records::<LeafRecord>()?;
        let failures = leaves.par_iter().filter_map(|(leaf, remote)| {
            let collection = inheritance.collection(leaf.collection).serial;
            self.files.adopt(self.registry.store(), leaf, remote.as_ref(), collection).err()
        });
        failures.collect::<Vec<_>>().into_iter().take(1).for_each(lost);
        Ok(())
    }

    /// Starts the thread that lets go of the adopted inodes which the kernel does not have. Call it once requests are
    /// answered.
    pub fn settle(self: &Arc<Self>) {
        let filesystem = Arc::downgrade(self);
        spawn("inherited", move || _ = keep_asking(&filesystem));
    }

    /// Sends the invalidations that the last daemon may have died before sending.
    fn repeat_invalidations(&self, kernel: &dyn Kernel) {
        let mut next = 0;
        loop {
            let Some(inode) = self.inodes.lock().first_from(next) else { break };
            if let Ok(FsNode::Snapshots(collection)) = self.node(inode) {
                self.kept_changed(collection.serial);
            }
            next = inode + 1;
        }
        kernel.forget_attributes(ROOT);
    }

    /// Asks the kernel about each inherited inode that is in doubt. True if it must be asked again.
    fn ask_about_inherited(&self, kernel: &dyn Kernel) -> bool {
        let (nodes, mut is_due) = (self.inodes.lock().begin_asking(), false);
        let mut ask = |inode: u64, is_second_time: bool| {
            let is_known = kernel.knows(inode);
            is_due |= !is_known && !is_second_time;
            move |lookups: Lookups| lookups.after_asking(is_known, is_second_time)
        };
        for (inode, is_second_time) in nodes {
            let update = ask(inode, is_second_time);
            self.inodes.lock().update_lookups(inode, update);
            self.drop_if_unused(inode);
        }
        for (inode, is_second_time) in self.files.begin_asking() {
            if self.files.update_lookups(inode, ask(inode, is_second_time)) {
                self.registry.nudge_gc_thread();
            }
        }
        is_due
    }
}

/// Returns when the file system has been dropped.
fn keep_asking(filesystem: &Weak<Filesystem>) -> Option<()> {
    let (kernel, mut is_due) = (filesystem.upgrade()?.kernel.clone(), true);
    let kernel = &**kernel.get()?;
    filesystem.upgrade()?.repeat_invalidations(kernel);
    loop {
        let filesystem = filesystem.upgrade()?;
        if filesystem.has_forgotten.swap(false, Ordering::Relaxed) || is_due {
            is_due = filesystem.ask_about_inherited(kernel);
        }
        drop(filesystem);
        std::thread::sleep(ASKING_INTERVAL);
    }
}
