//! The directories of a snapshot, and finding things in them.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Member;
use super::layout::split;
use crate::local::Timestamp;
use crate::resolve::Name;

/// One for the process, so that the signatures of two snapshots can be compared.
static HASHER: LazyLock<DefaultHashBuilder> = LazyLock::new(DefaultHashBuilder::default);

/// A row or a directory, by its position, in four bytes.
#[derive(Clone, Copy)]
pub struct Slot(u32);

pub enum Position {
    Row(usize),
    Directory(usize),
}

impl Slot {
    const DIRECTORY: u32 = 1 << 31;

    pub fn position(self) -> Position {
        match self.0 & Self::DIRECTORY {
            0 => Position::Row(self.0 as usize),
            _ => Position::Directory((self.0 & !Self::DIRECTORY) as usize),
        }
    }
}

pub struct Directory {
    /// Empty for the top.
    pub path: Name,
    pub subdirectories: u32,
    pub modified: Timestamp,
    /// Equal in two snapshots if the directory lists the same inodes in the same order.
    pub signature: u64,
    /// In collection order; a directory stands where its first member does.
    pub(super) children: Vec<Slot>,
    parent: usize,
}

pub struct Tree {
    /// The top is first, and each comes after its parent.
    pub directories: Vec<Directory>,
    /// By whole path.
    slots: HashTable<Slot>,
}

impl Tree {
    /// `path_of` gives the path of a row.
    pub fn new<'a>(
        members: impl Iterator<Item = Member<'a>>,
        rows: usize,
        path_of: impl Fn(usize) -> &'a [u8] + Copy,
    ) -> Self {
        let mut tree = Self { directories: Vec::new(), slots: HashTable::with_capacity(rows + rows / 16 + 1) };
        let mut current = tree.push_directory(b"", 0, path_of);
        for member in members {
            let above = split(member.path).0;
            if *tree.directories[current].path != *above {
                current = tree.make_directory(above, path_of);
            }
            let hash = tree.enter(Slot(member.row as u32), member.path, path_of);
            let directory = &mut tree.directories[current];
            directory.add(Slot(member.row as u32), (hash, member.document.serial));
            directory.modified = directory.modified.max(member.document.modified);
        }
        for position in (1..tree.directories.len()).rev() {
            let Directory { parent, modified, .. } = tree.directories[position];
            tree.directories[parent].modified = modified.max(tree.directories[parent].modified);
        }
        tree
    }

    pub fn find<'a>(&self, path: &[u8], path_of: impl Fn(usize) -> &'a [u8]) -> Option<Position> {
        let at_path = |slot: &Slot| match slot.position() {
            Position::Row(row) => path_of(row) == path,
            Position::Directory(position) => *self.directories[position].path == *path,
        };
        self.slots.find(HASHER.hash_one(path), at_path).map(|slot| slot.position())
    }

    fn make_directory<'a>(&mut self, path: &[u8], path_of: impl Fn(usize) -> &'a [u8] + Copy) -> usize {
        if let Some(Position::Directory(position)) = self.find(path, path_of) {
            return position;
        }
        let parent = self.make_directory(split(path).0, path_of);
        let position = self.push_directory(path, parent, path_of);
        self.directories[parent].add(Slot(position as u32 | Slot::DIRECTORY), (HASHER.hash_one(path), 0));
        self.directories[parent].subdirectories += 1;
        position
    }

    fn push_directory<'a>(&mut self, path: &[u8], parent: usize, path_of: impl Fn(usize) -> &'a [u8]) -> usize {
        let position = self.directories.len();
        let (subdirectories, modified, signature, children) = Default::default();
        self.directories.push(Directory { path: path.into(), subdirectories, modified, signature, children, parent });
        self.enter(Slot(position as u32 | Slot::DIRECTORY), path, path_of);
        position
    }

    fn enter<'a>(&mut self, slot: Slot, path: &[u8], path_of: impl Fn(usize) -> &'a [u8]) -> u64 {
        let hash = HASHER.hash_one(path);
        self.slots.insert_unique(hash, slot, |slot| match slot.position() {
            Position::Row(row) => HASHER.hash_one(path_of(row)),
            Position::Directory(position) => HASHER.hash_one(&*self.directories[position].path),
        });
        hash
    }
}

impl Directory {
    fn add(&mut self, child: Slot, identity: (u64, u64)) {
        self.children.push(child);
        self.signature = HASHER.hash_one((self.signature, identity));
    }
}
