//! What differs between two snapshots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Cell, Gap};

use super::directory::Directory;
use super::member::Member;
use super::path::split;
use super::tree::{Snapshot, next_serial};
use crate::resolve::Name;

/// A member that was added, removed or given a new inode. The hashes are equal if only its attributes changed.
#[derive(Clone)]
pub struct Change {
    pub path: Name,
    pub before: Option<Hash>,
    pub after: Option<Hash>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DirectoryChange {
    Added,
    Removed,
    /// Its attributes or its entries may differ.
    Altered,
}

/// What readers must be told when one snapshot replaces another.
#[derive(Default)]
pub struct Changes {
    /// Sorted by path.
    pub members: Vec<Change>,
    pub directories: BTreeMap<Name, DirectoryChange>,
}

impl Snapshot {
    /// The members that differ in `new`, by path. Pages that the two share are not loaded.
    pub fn changes_to(&self, new: &Self) -> Result<Vec<Change>> {
        self.changed_members(new, &|gap| Err(gap.error))
    }

    /// Whether a row that is equal in both snapshots is also the same inode in both.
    fn shows_rows_like(&self, other: &Self) -> bool {
        self.private == other.private && self.store().supplier_tag() == other.store().supplier_tag()
    }

    fn changed_members(&self, new: &Self, on_gap: &dyn Fn(Gap) -> Result<()>) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        let mut compare = |was: Option<Cell>, is: Option<Cell>| {
            let was = was.map_or(Ok(None), |cell| self.member(cell))?;
            let is = is.map_or(Ok(None), |cell| new.member(cell))?;
            if was.as_ref().map(Member::identity) != is.as_ref().map(Member::identity) {
                let [before, after] = [&was, &is].map(|it| it.as_ref().map(|member| *member.document.content.hash()));
                changes.extend(was.or(is).map(|member| Change { path: member.path().into(), before, after }));
            }
            Ok(())
        };
        self.orders().by_path.diff(&new.orders().by_path, self.shows_rows_like(new), on_gap, &mut compare)?;
        Ok(changes)
    }

    /// Makes this snapshot the successor of `old`, and gives what differs. Each directory keeps its time and its
    /// signature unless its entries have changed.
    pub fn succeed(&mut self, old: &Self) -> Result<Changes> {
        // A damaged page of the old snapshot must not stop the new one, which repairs it, from being published.
        let met_damage = AtomicBool::new(false);
        let unless_damage = |gap: Gap| {
            met_damage.store(true, Ordering::Relaxed);
            if gap.error.is_damage() { Ok(()) } else { Err(gap.error) }
        };
        let members = old.changed_members(self, &unless_damage)?;
        let is_sorted =
            |snapshot: &Self| snapshot.orders().in_order == snapshot.orders().by_path && !snapshot.is_remote();
        let same_bytes = members.iter().all(|change| change.before == change.after);
        if same_bytes
            && is_sorted(old)
            && is_sorted(self)
            && !met_damage.load(Ordering::Relaxed)
            && self.id.get().is_none()
        {
            self.id = old.id.clone();
        }
        let mut directories = BTreeMap::new();
        let mut relisted: BTreeSet<Name> = members.iter().map(|change| split(&change.path).0.into()).collect();
        let shown = |cell: Option<Cell>| {
            cell.map(|cell| cell.record()).transpose().map(|directory| directory.filter(Directory::is_shown))
        };
        let shares = old.shows_rows_like(self);
        old.contents.directories.diff(&self.contents.directories, shares, &unless_damage, |was, is| {
            let (path, change) = match (shown(was)?, shown(is)?) {
                (None, None) => return Ok(()),
                (None, Some(is)) => (is.path, DirectoryChange::Added),
                (Some(was), None) => (was.path, DirectoryChange::Removed),
                (Some(was), Some(is)) => {
                    relisted.extend((was.order != is.order).then(|| is.path.clone()));
                    (is.path, DirectoryChange::Altered)
                }
            };
            relisted.extend((change != DirectoryChange::Altered).then(|| split(&path).0.into()));
            directories.insert(path, change);
            Ok(())
        })?;
        relisted.iter().for_each(|path| _ = directories.entry(path.clone()).or_insert(DirectoryChange::Altered));

        let (mut changed_directories, now) = (old.changed_directories.clone(), Timestamp::now());
        (self.serial, self.changed_directories) = (next_serial(), Arc::default());
        for (path, change) in &directories {
            let signature_and_time = match (change, old.directory(path).ok().flatten()) {
                (DirectoryChange::Altered, Some(was)) if !relisted.contains(path) => {
                    Some((was.signature, was.modified))
                }
                (DirectoryChange::Altered, _) => Some((self.serial, now)),
                _ => self.directory(path)?.map(|directory| (self.serial, directory.modified)),
            };
            match signature_and_time {
                Some(signature_and_time) => {
                    Arc::make_mut(&mut changed_directories).insert(path.clone(), signature_and_time)
                }
                None => Arc::make_mut(&mut changed_directories).remove(path),
            };
        }
        (self.signature, self.changed_directories) = (old.signature, changed_directories);
        Ok(Changes { members, directories })
    }
}
