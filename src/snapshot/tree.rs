//! The snapshot itself, and finding things in it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use blake3::Hash;
use collectionfs_common::error::{Diagnostic, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Cell, Gap, Store, Table};
use serde::{Deserialize, Serialize};

use super::about::About;
use super::directory::Directory;
use super::document::Identity;
use super::lists::write_checksum;
use super::member::Member;
use super::orders::Orders;
use super::permissions::Permissions;
use super::row::{Row, Skipped};
use crate::local::Access;
use crate::resolve::Name;

static NEXT_SERIAL: AtomicU64 = AtomicU64::new(2);

/// A number that nothing else in this process has had. 1 is the root directory's.
pub fn next_serial() -> u64 {
    NEXT_SERIAL.fetch_add(1, Ordering::Relaxed)
}

/// Makes this daemon's serials greater than all those of the `earlier_daemons` of its mount.
pub fn continue_serials(earlier_daemons: u64) {
    NEXT_SERIAL.fetch_max(earlier_daemons << 40, Ordering::Relaxed);
}

/// An immutable list of members with their bytes. It is small in memory, since its tables are in the store.
#[derive(Clone)]
pub struct Snapshot {
    /// Tells apart snapshots that have one id but other times or modes.
    pub serial: u64,
    pub taken: Timestamp,
    pub about: Arc<About>,
    /// The id takes a pass over every member, so it is worked out when it is first asked for.
    pub(super) id: LazyId,
    pub(super) contents: Contents,
    /// What the snapshot was assembled from, so that the next can skip what is the same. A pin does not keep this.
    pub(super) basis: Option<Basis>,
    /// Only the mounting user may see the snapshot, whatever its tables say.
    pub(super) private: bool,
    /// The [`Directory::signature`] of each directory that is not in `changed_directories`.
    pub(super) signature: u64,
    /// The signatures and times of the directories that have changed while the collection was open.
    pub(super) changed_directories: Arc<HashMap<Name, (u64, Timestamp)>>,
}

/// An id that may not have been worked out yet. Snapshots that are known to have the same id share one.
pub type LazyId = Arc<OnceLock<Hash>>;

/// All that readers see of a snapshot, apart from its times.
#[derive(Clone, PartialEq)]
pub(super) struct Contents {
    pub orders: Orders,
    pub directories: Table<Directory>,
    /// The first of `directories`, kept here so that no page is loaded for it.
    pub top: Directory,
    pub skipped: Table<Skipped>,
    /// This and `narrowed` are as in [`Permissions`].
    pub lists: Access,
    pub narrowed: bool,
    /// The store has its members' bytes.
    pub copied: bool,
}

/// A draft's rows, and how they were given their paths.
#[derive(Clone, PartialEq)]
pub(super) struct Basis {
    pub rows: Table<Row>,
    pub layout: u8,
    pub from_directory: bool,
}

/// What a list of snapshots says of each.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub id: Hash,
    pub taken: Timestamp,
    pub members: u64,
    pub bytes: u64,
}

/// What a path of a snapshot leads to.
#[derive(Clone)]
pub enum Child {
    File(Member),
    Directory(Directory),
}

impl Child {
    pub fn path(&self) -> &[u8] {
        match self {
            Self::File(member) => member.path(),
            Self::Directory(directory) => &directory.path,
        }
    }

    /// Equal for two children at one path if they are the same inode.
    fn identity(&self) -> Option<Identity> {
        match self {
            Self::File(member) => Some(member.identity()),
            Self::Directory(_) => None,
        }
    }
}

impl Snapshot {
    pub(super) fn new(contents: Contents, basis: Option<Basis>, taken: Timestamp, id: LazyId) -> Self {
        let (serial, about, changed_directories) = (next_serial(), Arc::default(), Arc::default());
        Self { serial, taken, about, id, contents, basis, private: false, signature: serial, changed_directories }
    }

    pub fn store(&self) -> &Arc<Store> {
        self.contents.directories.store()
    }

    pub fn orders(&self) -> &Orders {
        &self.contents.orders
    }

    /// The same snapshot, with the message that a `pin` or a `push` has given it, if any.
    pub fn with_message(&self, message: Option<&str>) -> Self {
        let message = message.map(str::to_owned).or_else(|| self.about.message.clone());
        Self { about: Arc::new(About { message, ..About::clone(&self.about) }), ..self.clone() }
    }

    /// The rows of the draft that it was assembled from.
    pub fn draft_rows(&self) -> Option<&Table<Row>> {
        self.basis.as_ref().map(|basis| &basis.rows)
    }

    /// The hash of the snapshot's `b3sums`. The first call takes a pass over every member.
    pub fn id(&self) -> Result<Hash> {
        if let Some(id) = self.id.get() {
            return Ok(*id);
        }
        let (mut hasher, mut lines, rows) = (blake3::Hasher::new(), Vec::new(), &self.orders().in_order);
        for cell in rows.cells(0..rows.len()) {
            let cell = cell?;
            if let Some(whole) = cell.decode(Row::decode_content_name)? {
                write_checksum(&whole.hash, cell.key(), &mut lines);
                lines.push(b'\n');
            }
            // BLAKE3 is quickest on large pieces.
            if lines.len() >= 128 << 10 {
                hasher.update(&lines);
                lines.clear();
            }
        }
        Ok(*self.id.get_or_init(|| hasher.update(&lines).finalize()))
    }

    /// The id, which is set only once [`Snapshot::id`] has been called or a root has given it.
    pub fn lazy_id(&self) -> &LazyId {
        &self.id
    }

    /// The number of its members, and their bytes.
    pub fn size(&self) -> (u64, u64) {
        let totals = self.orders().in_order.totals();
        (totals.members, totals.bytes)
    }

    pub fn summary(&self) -> Result<Summary> {
        let (members, bytes) = self.size();
        Ok(Summary { id: self.id()?, taken: self.taken, members, bytes })
    }

    /// Whether reading it may have to wait for a server.
    pub fn is_remote(&self) -> bool {
        self.store().is_supplied()
    }

    pub fn is_copied(&self) -> bool {
        self.contents.copied
    }

    /// Whether readers could not tell the two apart, and the next capture could start from either.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.contents, &self.basis, self.private, &self.about)
            == (&other.contents, &other.basis, other.private, &other.about)
    }

    /// The member in a cell of one of the snapshot's orders. `None` if the row was dropped.
    pub fn member(&self, cell: Cell) -> Result<Option<Member>> {
        Member::in_cell(cell, self.private)
    }

    /// The members at these positions in collection order. Dropped rows have positions too, and are left out.
    pub fn members_in(&self, rows: Range<u64>) -> impl Iterator<Item = Result<Member>> {
        self.orders()
            .in_order
            .cells(rows)
            .filter_map(|cell| cell.map_err(Into::into).and_then(|it| self.member(it)).transpose())
    }

    pub fn members(&self) -> impl Iterator<Item = Result<Member>> {
        self.members_in(0..u64::MAX)
    }

    /// What was dropped, and then what was skipped.
    pub fn problems(&self) -> Result<Vec<Diagnostic>> {
        let (rows, mut dropped) = (&self.orders().in_order, Vec::new());
        // Dropped rows are never pushed, so any in a remote is forged, and its text is not safe to show.
        rows.select(
            0..rows.len(),
            |totals| totals.dropped > 0 && !self.is_remote(),
            |row| dropped.extend(row.outcome.err()),
        )?;
        let skipped = self.contents.skipped.all().map(|skipped| Ok(skipped?.0));
        dropped.into_iter().map(|dropped| Ok(dropped.error)).chain(skipped).collect()
    }

    pub fn problem_count(&self) -> u64 {
        self.orders().in_order.totals().dropped.saturating_add(self.contents.skipped.len())
    }

    pub fn find(&self, path: &[u8]) -> Result<Option<Child>> {
        // The directories come first, as their table is the smaller. A damaged page of it must not hide a member.
        match self.directory(path) {
            Ok(Some(directory)) => Ok(Some(Child::Directory(directory))),
            Err(error) if !error.is_damage() => Err(error),
            none => self.find_member(path)?.map_or(none.map(|_| None), |member| Ok(Some(Child::File(member)))),
        }
    }

    /// Whether a path is the same inode here as the child that another snapshot has there.
    pub fn has_the_same(&self, path: &[u8], child: Option<&Child>) -> bool {
        self.find(path).is_ok_and(|own| own.as_ref().map(Child::identity) == child.map(Child::identity))
    }

    pub fn find_member(&self, path: &[u8]) -> Result<Option<Member>> {
        self.orders().by_path.find(path)?.map_or(Ok(None), |cell| self.member(cell))
    }

    pub fn directory(&self, path: &[u8]) -> Result<Option<Directory>> {
        let stored =
            if path.is_empty() { Some(self.contents.top.clone()) } else { self.contents.directories.get(path)? };
        Ok(stored.filter(Directory::is_shown).map(|stored| self.as_shown(stored)))
    }

    pub fn top(&self) -> Directory {
        self.as_shown(self.contents.top.clone())
    }

    /// A stored directory with the signature, time and access that readers see.
    pub(super) fn as_shown(&self, stored: Directory) -> Directory {
        let own = (self.signature, if stored.members == 0 { self.taken } else { stored.modified });
        let (signature, modified) = self.changed_directories.get(&stored.path).copied().unwrap_or(own);
        let access = match (self.private, self.is_remote()) {
            (true, _) => Permissions::private().directory,
            (false, true) => Access::ours(0o555),
            (false, false) => stored.access,
        };
        Directory { signature, modified, access, ..stored }
    }

    pub fn list_access(&self) -> Access {
        if self.private { Permissions::private().lists } else { self.contents.lists }
    }

    /// Whether no page of it is missing or known to be damaged.
    pub fn has_sound_pages(&self) -> Result<bool> {
        let Contents { orders, directories, skipped, .. } = &self.contents;
        Ok(orders.is_sound()? && directories.is_sound()? && skipped.is_sound()?)
    }

    /// Fails if the store is known to lack any part of the snapshot. This takes a pass over it only if the store has
    /// seen damage.
    pub fn check_whole(&self) -> Result<()> {
        if self.store().has_seen_damage() { self.check_every_part() } else { Ok(()) }
    }

    /// Fails if the store lacks any page or object of the snapshot. No member is read.
    pub fn check_every_part(&self) -> Result<()> {
        match self.damage()? {
            (paths, gaps) if paths.is_empty() && gaps.is_empty() => Ok(()),
            _ => Err(self.store().lacks("part of this snapshot, which `collectionfs refresh` may repair")),
        }
    }

    /// The paths of the members whose bytes are missing or known to be damaged, and the pages that are.
    pub fn damage(&self) -> Result<(Vec<Name>, Vec<Gap>)> {
        let Contents { orders: Orders { in_order, by_path, listing }, directories, skipped, .. } = &self.contents;
        let mut paths = Vec::new();
        // A member whose page is lost in one order is still named by another.
        for table in [by_path].into_iter().chain((in_order != by_path).then_some(in_order)) {
            let cells = table.cells(0..table.len()).filter_map(Result::ok);
            let lost = cells.filter(|cell| cell.slot().object.is_some_and(|object| !self.store().is_sound(&object)));
            paths.extend(lost.map(|cell| Name::from(cell.key())));
        }
        paths.sort_unstable();
        paths.dedup();
        let mut gaps = Vec::new();
        [by_path, in_order, listing].iter().try_for_each(|table| table.unsound_pages().map(|own| gaps.extend(own)))?;
        gaps.extend(directories.unsound_pages()?.into_iter().chain(skipped.unsound_pages()?));
        Ok((paths, gaps))
    }
}
