//! Listing a directory.

use std::sync::Arc;

use collectionfs_common::error::Result;

use super::handles::{DirectoryContents, DirectoryListing, OpenedDirectory, SnapshotDirectory};
use super::info::{FILES, SNAPSHOTS};
use super::kernel::{Attributes, Caller, Refusal, Type, directory_attributes, file_attributes, logged};
use super::lookup::DEFAULT_LINK;
use super::node::{FsNode, ROOT, View};
use super::pool::Queue;
use super::tree::Filesystem;
use crate::resolve::Name;
use crate::snapshot::path::split;
use crate::snapshot::{Child, DirectoryOffset, next_serial};

/// The offset after `.` and `..`. Past it, an offset is an index into a list of names, or a snapshot's directory offset.
const AFTER_DOTS: u64 = 2;

/// One entry of a listing.
pub struct ListedEntry<'a> {
    pub name: &'a [u8],
    /// The offset at which the listing goes on after this entry.
    pub next: u64,
    pub inode: u64,
    pub kind: Type,
    /// `None` if the kernel must not take the entry for the result of a lookup.
    pub attributes: Option<Attributes>,
}

impl Filesystem {
    /// A directory's entries as they are now.
    pub fn listing(&self, inode: u64, caller: Caller) -> Result<DirectoryListing, Refusal> {
        let unnumbered = |kind: Type, name: &[u8]| (next_serial(), kind, name.to_vec());
        let names = match self.node(inode)? {
            FsNode::Directory { view, path, parent } => {
                let snapshot = self.snapshot_for(&view, &view.shown(), &path, caller)?.clone();
                self.ahead.note_snapshot(&snapshot);
                let directory = snapshot.directory(&path).map_err(logged)?;
                let contents = DirectoryContents::Snapshot(SnapshotDirectory { view, snapshot, directory });
                return Ok(DirectoryListing { inode, parent, contents });
            }
            FsNode::Root => {
                let link = self.default_target().map(|_| unnumbered(Type::Link, DEFAULT_LINK));
                let directories = self.registry.collections().into_iter().map(|collection| {
                    let name = collection.name.clone().into_bytes();
                    let inode =
                        self.inodes.lock().remember_directory(&View::current(collection), &Name::default(), ROOT, 0);
                    (inode, Type::Directory, name)
                });
                link.into_iter().chain(directories).collect()
            }
            FsNode::Info(view) => {
                let shown = view.shown();
                let files = FILES.iter().filter(|(_, kind)| kind.version(&shown).is_some());
                let snapshots = view.kept.is_none().then(|| unnumbered(Type::Directory, SNAPSHOTS));
                files.map(|(name, _)| unnumbered(Type::File, name)).chain(snapshots).collect()
            }
            FsNode::Snapshots(collection) => {
                let kept = collection.kept(crate::collection::LOG_WARNING).map_err(logged)?;
                let labels =
                    kept.into_iter().flat_map(|kept| [kept.summary.id.to_string()].into_iter().chain(kept.pins));
                labels.map(|label| unnumbered(Type::Directory, label.as_bytes())).collect()
            }
            FsNode::DefaultLink(_) | FsNode::InfoFile(_) => return Err(Refusal::NotADirectory),
        };
        Ok(DirectoryListing { inode, parent: ROOT, contents: DirectoryContents::Names(names) })
    }

    pub fn open_directory(&self, inode: u64, handle: u64, caller: Caller) -> Result<OpenedDirectory, Refusal> {
        self.listing(inode, caller).map(|listing| self.handles.lock().open(handle, listing))
    }

    /// A directory's entries as they were when it was opened.
    pub fn opened_listing(&self, handle: u64) -> Result<Arc<DirectoryListing>, Refusal> {
        self.handles.lock().begin_reading(handle).ok_or(Refusal::NotFound)
    }

    /// The queue for listing an open directory, if that may have to wait for a server.
    pub fn listing_queue(&self, handle: u64) -> Option<Queue> {
        let listing = self.opened_listing(handle).ok()?;
        let DirectoryContents::Snapshot(open) = &listing.contents else { return None };
        (open.snapshot.is_remote() || open.view.shown().is_remote()).then(|| open.view.queue())
    }

    pub fn close_directory(&self, handle: u64) {
        let Some(closed) = self.handles.lock().close(handle) else { return };
        if matches!(&closed.contents, DirectoryContents::Snapshot(open) if Arc::strong_count(&open.snapshot) == 1) {
            self.registry.nudge_gc_thread();
        }
    }

    /// Offers the entries from `offset` to `accept` until it declines one. With `counted`, as for `readdirplus`, each
    /// accepted entry except `.` and `..` is one more reference to its inode.
    pub fn list(
        &self,
        listing: &DirectoryListing,
        offset: u64,
        counted: bool,
        mut accept: impl FnMut(ListedEntry) -> bool,
    ) -> Result<(), Refusal> {
        let mut has_offered = false;
        let mut offer = |entry: ListedEntry| {
            has_offered = true;
            accept(entry)
        };
        let dots = [(&b"."[..], listing.inode, 1), (b"..", listing.parent, AFTER_DOTS)];
        let mut due = dots.into_iter().filter(|(.., next)| *next > offset);
        if !due.all(|(name, inode, next)| {
            offer(ListedEntry { name, next, inode, kind: Type::Directory, attributes: None })
        }) {
            return Ok(());
        }
        match &listing.contents {
            DirectoryContents::Names(names) => {
                let due = names.iter().zip(AFTER_DOTS + 1..).filter(|(_, next)| *next > offset);
                due.take_while(|&(&(inode, kind, ref name), next)| {
                    offer(ListedEntry { name, next, inode, kind, attributes: None })
                })
                .for_each(|((inode, ..), _)| self.inodes.lock().update_lookups(*inode, |it| it.plus(counted.into())));
            }
            DirectoryContents::Snapshot(open) => {
                let start = DirectoryOffset::from_number(offset.saturating_sub(AFTER_DOTS));
                let listed = self.list_children(listing.inode, open, start, counted, offer);
                // An error would discard the entries that were offered and counted. So it is left for the next request,
                // which meets it again before any entry.
                listed.or_else(|error| if has_offered { Ok(()) } else { Err(logged(error)) })?;
            }
        }
        Ok(())
    }

    fn list_children(
        &self,
        parent: u64,
        open: &SnapshotDirectory,
        start: DirectoryOffset,
        counted: bool,
        mut offer: impl FnMut(ListedEntry) -> bool,
    ) -> Result<()> {
        let Some(directory) = &open.directory else { return Ok(()) };
        let mut children = open.snapshot.children(directory, start);
        let shown = open.view.shown();
        // An entry with attributes is cached like a lookup. So it gets them only if the current and the incoming
        // snapshot would give the same inode.
        let others = [&shown.current, &shown.incoming].into_iter().flatten();
        let others: Vec<_> = others.filter(|other| !Arc::ptr_eq(other, &open.snapshot)).collect();
        while let Some(child) = children.next_child()? {
            let (inode, kind, attributes) = match &child {
                Child::File(member) => {
                    let inode = self.files.remember(member, &open.snapshot, open.view.collection.serial);
                    let lasting = others.iter().all(|other| other.has_the_same(member.path(), Some(&child)));
                    (inode, Type::File, lasting.then(|| file_attributes(inode, &member.document)))
                }
                Child::Directory(directory) => {
                    let inode = self.inodes.lock().remember_directory(&open.view, &directory.path, parent, 1);
                    (inode, Type::Directory, others.is_empty().then(|| directory_attributes(inode, directory)))
                }
            };
            let next = children.directory_offset.to_number().saturating_add(AFTER_DOTS);
            let accepted = offer(ListedEntry { name: split(child.path()).1, next, inode, kind, attributes });
            match kind {
                _ if accepted && counted => {}
                Type::File => _ = self.files.forget(inode, 1),
                Type::Directory | Type::Link => self.forget(inode, 1),
            }
            if !accepted {
                break;
            }
        }
        Ok(())
    }
}
