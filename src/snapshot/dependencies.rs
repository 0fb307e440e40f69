//! Dependencies: the other files that a member was made from, such as its archive, its DTD or a filter's inputs.
//!
//! A row holds a few dependencies itself. The rest are cut into groups, each of which is an object of the store. The
//! cuts depend only on the paths, so members that share dependencies name the same objects, and reading a member again
//! gives back an object that was lost.
//!
//! The types that derive `Serialize` are part of the store's format, with their fields and variants in this order.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::{FileDependency, Timestamp};
use collectionfs_store::{Batch, Object, Store};
use serde::{Deserialize, Serialize};

use super::path::split;

/// The most dependencies that a new row holds itself, besides its container.
const MAX_IN_ROW: usize = 16;

/// A file that was read, or searched for in vain, while a member was made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Dependency {
    Local(FileDependency),
    InSource(SourceDependency),
}

/// A file of the member's own archive, git revision or S3 prefix, as it was when the member was processed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceDependency {
    /// The file's path from the top of the source.
    pub path: Vec<u8>,
    /// What the source called this version of the file. While the source confirms it, the file need not be read.
    pub version: Option<String>,
    pub state: DependencyState,
    pub modified: Option<Timestamp>,
}

/// What came of reading a file. Only a change of this calls for processing the member again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum DependencyState {
    Read(Digest),
    Absent,
    /// Why it could not be read.
    Unreadable(String),
}

/// The first half of a BLAKE3 hash, which is enough to tell whether bytes have changed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Digest(pub [u8; 16]);

/// All the dependencies of one member.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dependencies {
    /// Those that the row holds itself. If the member has a container, such as a local archive, that comes first.
    pub in_row: Vec<Dependency>,
    /// The objects that hold the others.
    pub groups: Vec<Object>,
}

/// The local files that some members depend on. Each group is read once, however many of the members share it.
#[derive(Default)]
pub struct LocalDependencies {
    files: HashSet<FileDependency>,
    groups: HashSet<Object>,
}

impl Digest {
    pub fn of(hash: &Hash) -> Self {
        Self(hash.as_bytes().as_chunks().0[0])
    }
}

impl Dependency {
    pub fn as_local(&self) -> Option<&FileDependency> {
        match self {
            Self::Local(file) => Some(file),
            Self::InSource(_) => None,
        }
    }

    fn path(&self) -> &[u8] {
        match self {
            Self::Local(file) => file.path.as_os_str().as_bytes(),
            Self::InSource(file) => &file.path,
        }
    }

    /// The directory that the file is in, and whether that is a local one.
    fn directory(&self) -> (bool, &[u8]) {
        (self.as_local().is_some(), split(self.path()).0)
    }
}

impl Dependencies {
    /// Divides a member's dependencies between its row and groups, and puts the groups in `batch`.
    ///
    /// The row gets the directories that have the fewest. A member's own few files are usually among those, so the
    /// groups are left with what it shares. An own file that does land in a group changes only that group.
    pub fn store(all: &[Dependency], batch: &Batch) -> Result<Self> {
        let mut sorted: Vec<&Dependency> = all.iter().collect();
        sorted.sort_by_cached_key(|&dependency| (dependency.directory(), dependency.path()));
        sorted.dedup();
        let mut directories: Vec<_> = sorted.chunk_by(|a, b| a.directory() == b.directory()).collect();
        directories.sort_by_key(|files| files.len());
        let mut in_row = Vec::new();
        directories.retain(|files| {
            let fits = in_row.len() + files.len() <= MAX_IN_ROW;
            in_row.extend(files.iter().filter(|_| fits).map(|&file| file.clone()));
            !fits
        });
        directories.sort_by_key(|files| files[0].directory());
        let rest = directories.concat();

        // The row lists every group, and an own file costs one new group. A size near the square root keeps both small.
        let average_size = (2 * rest.len().isqrt() as u64).next_power_of_two();
        let ends_group = |dependency: &&Dependency| {
            u64::from_le_bytes(blake3::hash(dependency.path()).as_bytes().as_chunks().0[0]).is_multiple_of(average_size)
        };
        let groups = rest.split_inclusive(ends_group).map(|group| Self::store_group(group, batch));
        Ok(Self { in_row, groups: groups.collect::<Result<_>>()? })
    }

    /// Puts one group in `batch`. It can be loaded after the batch is next flushed.
    pub fn store_group(group: &[&Dependency], batch: &Batch) -> Result<Object> {
        batch.put(&postcard::to_stdvec(group).map_err(Error::other)?)
    }

    /// The dependencies in a group, or `None` if its object is missing or damaged.
    pub fn load_group(group: &Object, store: &Store) -> Result<Option<Vec<Dependency>>> {
        match store.read(group, 0, usize::MAX, &mut Vec::new()) {
            // A cache may still have the bytes of an object that is known to be damaged on the disk.
            Ok(bytes) => Ok(postcard::from_bytes(bytes).ok().filter(|_| store.is_sound(group))),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.in_row.is_empty() && self.groups.is_empty()
    }

    /// The same dependencies, and the local file that holds the member, if there is one.
    pub fn with_container(mut self, container: Option<&FileDependency>) -> Self {
        self.in_row.splice(..0, container.cloned().map(Dependency::Local));
        self
    }

    /// The same dependencies without the member's container, whatever fingerprint that had.
    pub fn without_container(mut self, container: Option<&FileDependency>) -> Self {
        let first = self.in_row.first().and_then(Dependency::as_local);
        if first.zip(container).is_some_and(|(first, container)| first.path == container.path) {
            self.in_row.remove(0);
        }
        self
    }
}

impl LocalDependencies {
    pub fn add(&mut self, dependencies: &Dependencies) {
        for file in dependencies.in_row.iter().filter_map(Dependency::as_local) {
            if !self.files.contains(file) {
                self.files.insert(file.clone());
            }
        }
        self.groups.extend(&dependencies.groups);
    }

    /// Gives the files, and whether those are all. They are not if a group is lost.
    pub fn load(mut self, store: &Store) -> Result<(HashSet<FileDependency>, bool)> {
        let mut is_complete = true;
        for group in &self.groups {
            let loaded = Dependencies::load_group(group, store)?;
            is_complete &= loaded.is_some();
            self.files.extend(loaded.iter().flatten().filter_map(Dependency::as_local).cloned());
        }
        Ok((self.files, is_complete))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local(path: String) -> Dependency {
        Dependency::Local(FileDependency { path: path.into(), fingerprint: None })
    }

    /// Stores 1,000 shared dependencies and 3 own ones for each of 30 members. Returns how many the groups hold in all.
    fn stored_in_groups(shared: fn(usize) -> String, own: fn(usize, usize) -> String) -> usize {
        let (batch, mut groups) = (Store::in_memory().batch(0), HashSet::new());
        for member in 0..30 {
            let all: Vec<_> = (0..3).map(|n| own(member, n)).chain((0..1000).map(shared)).map(local).collect();
            let (stored, mut files) = (Dependencies::store(&all, &batch).unwrap(), LocalDependencies::default());
            assert!(stored.in_row.len() <= MAX_IN_ROW && stored.groups.len() < 40);
            batch.flush().unwrap();
            files.add(&stored);
            assert_eq!(
                files.load(batch.store()).unwrap().0,
                all.iter().flat_map(Dependency::as_local).cloned().collect()
            );
            groups.extend(stored.groups);
        }
        groups.iter().map(|group| Dependencies::load_group(group, batch.store()).unwrap().unwrap().len()).sum()
    }

    #[test]
    fn shared_dependencies_are_stored_once_though_each_member_has_its_own_too() {
        let own = |member, n| format!("/parts/{member}-{n}");
        assert_eq!(stored_in_groups(|n| format!("/dtd/{n}"), own), 1000);
        assert_eq!(stored_in_groups(|n| format!("/dtd/{}/{n}", n / 10), own), 990);
    }

    #[test]
    fn own_files_among_the_shared_ones_change_only_the_groups_that_they_fall_in() {
        let stored = stored_in_groups(|n| format!("/dtd/{n}"), |member, n| format!("/dtd/part-{member}-{n}"));
        assert!(stored < 1000 + 30 * 200, "{stored}");
    }

    #[test]
    fn a_lost_group_leaves_the_other_files_and_is_reported() {
        let (kept, mut files) = (local("/a".into()), LocalDependencies::default());
        files.add(&Dependencies { in_row: vec![kept.clone()], groups: vec![Object::of(b"lost")] });
        assert_eq!(files.load(&Store::in_memory()).unwrap(), (kept.as_local().into_iter().cloned().collect(), false));
    }

    #[test]
    fn neither_order_nor_repeats_change_what_is_stored() {
        let batch = Store::in_memory().batch(0);
        let all: Vec<_> = (0..100).map(|n| local(format!("/{}/{n}", n % 30))).collect();
        let shuffled: Vec<_> = all.iter().rev().chain(&all).cloned().collect();
        assert_eq!(Dependencies::store(&all, &batch).unwrap(), Dependencies::store(&shuffled, &batch).unwrap());
        assert_eq!(Dependencies::store(&all[..MAX_IN_ROW], &batch).unwrap().groups, []);
    }

    #[test]
    fn an_archive_that_was_also_loaded_stays_a_dependency_without_its_container() {
        let archive = local("/a.zip".into());
        let loaded = Dependencies { in_row: vec![archive.clone()], groups: Vec::new() };
        assert_eq!(loaded.clone().with_container(archive.as_local()).without_container(archive.as_local()), loaded);
        assert_eq!(loaded.clone().without_container(local("/b.zip".into()).as_local()), loaded);
    }
}
