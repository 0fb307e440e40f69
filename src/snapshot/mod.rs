//! Snapshots: how they are captured, and the immutable result.

mod capture;
mod diff;
mod digest;
mod document;
mod draft;
mod examine;
mod intake;
pub mod layout;
mod lists;
mod manifest;
mod permissions;
mod recheck;
mod threads;
mod tree;

use std::sync::Arc;

use blake3::Hash;

pub use capture::{Capture, Captured, Progress, Sentinel, Unwatched};
pub use diff::{Change, changes};
pub use document::{Content, Document, Locator, next_serial};
pub use draft::{Draft, Row, RowIndex, Scope};
pub use lists::{JsonPath, List};
pub use manifest::Summary;
use permissions::Permissions;
pub use tree::Directory;
use tree::{Position, Tree};

use triomphe::Arc as SlimArc;

use crate::local::{Access, Timestamp};
use crate::problem::Problem;
use crate::resolve::Name;

/// An immutable list of members with their bytes.
pub struct Snapshot {
    /// Tells apart snapshots that have one id but other times or modes.
    pub serial: u64,
    pub summary: Summary,
    pub rows: Arc<Vec<Row>>,
    /// The path of each row, unless it is the row's name.
    paths: Option<Vec<Name>>,
    skipped: Vec<Problem>,
    permissions: Permissions,
    tree: Tree,
}

#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub row: usize,
    pub path: &'a Name,
    pub document: &'a SlimArc<Document>,
}

/// What a path of a snapshot leads to.
#[derive(Clone, Copy)]
pub enum Child<'a> {
    File(Member<'a>),
    Directory(&'a Directory),
}

impl<'a> Child<'a> {
    pub fn path(self) -> &'a Name {
        match self {
            Self::File(member) => member.path,
            Self::Directory(directory) => &directory.path,
        }
    }

    /// Equal for two children at one path if they are the same inode.
    pub fn identity(self) -> Option<u64> {
        match self {
            Self::File(member) => Some(member.document.serial),
            Self::Directory(_) => None,
        }
    }
}

impl Snapshot {
    /// A directory that `previous` has too keeps its time, unless its entries changed.
    pub fn new(draft: &Draft, previous: Option<&Self>) -> Self {
        let paths = layout::assign(draft.rows.iter().map(|row| &row.name), draft.layout, draft.is_directory());
        let skipped = draft.skipped.values().cloned().collect();
        let mut snapshot =
            Self::assemble(draft.rows.clone(), paths, skipped, draft.permissions.clone(), Timestamp::now());
        for directory in &mut snapshot.tree.directories {
            match previous.and_then(|previous| previous.directory(&directory.path)) {
                Some(before) if before.signature == directory.signature => directory.modified = before.modified,
                Some(_) => directory.modified = snapshot.summary.taken,
                None => {}
            }
        }
        snapshot
    }

    fn assemble(
        rows: Arc<Vec<Row>>,
        paths: Option<Vec<Name>>,
        skipped: Vec<Problem>,
        permissions: Permissions,
        taken: Timestamp,
    ) -> Self {
        let path_of = |row: usize| &**path_in(&rows, paths.as_deref(), row);
        let members = || (0..rows.len()).filter_map(|row| member_in(&rows, paths.as_deref(), row));
        let (mut tree, summary) = std::thread::scope(|scope| {
            let summary = scope.spawn(|| summarise(members(), taken));
            let tree = Tree::new(members(), rows.len(), path_of);
            (tree, summary.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        if summary.members == 0 {
            tree.directories[0].modified = taken;
        }
        Self { serial: next_serial(), summary, rows, paths, skipped, permissions, tree }
    }

    pub fn id(&self) -> Hash {
        self.summary.id
    }

    /// `None` if that row was dropped, or is past the end.
    pub fn member(&self, row: usize) -> Option<Member<'_>> {
        member_in(&self.rows, self.paths.as_deref(), row)
    }

    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        (0..self.rows.len()).filter_map(|row| self.member(row))
    }

    /// What was dropped, and then what was skipped.
    pub fn problems(&self) -> impl Iterator<Item = &Problem> {
        self.rows.iter().filter_map(|row| Some(&row.outcome.as_ref().err()?.problem)).chain(&self.skipped)
    }

    pub fn problem_count(&self) -> u64 {
        (self.rows.len() + self.skipped.len()) as u64 - self.summary.members
    }

    pub fn find(&self, path: &[u8]) -> Option<Child<'_>> {
        self.at(self.tree.find(path, |row| path_in(&self.rows, self.paths.as_deref(), row))?)
    }

    pub fn directory(&self, path: &[u8]) -> Option<&Directory> {
        match self.find(path)? {
            Child::Directory(directory) => Some(directory),
            Child::File(_) => None,
        }
    }

    pub fn directories(&self) -> &[Directory] {
        &self.tree.directories
    }

    /// The entries of a directory, from the one at `start`.
    pub fn children<'a>(&'a self, directory: &'a Directory, start: usize) -> impl Iterator<Item = Child<'a>> {
        directory.children.get(start..).unwrap_or_default().iter().filter_map(|slot| self.at(slot.position()))
    }

    pub fn directory_access(&self, path: &[u8]) -> Access {
        self.permissions.of_directory(path)
    }

    pub fn list_access(&self) -> Access {
        self.permissions.lists
    }

    fn at(&self, position: Position) -> Option<Child<'_>> {
        match position {
            Position::Row(row) => self.member(row).map(Child::File),
            Position::Directory(position) => self.tree.directories.get(position).map(Child::Directory),
        }
    }
}

fn path_in<'a>(rows: &'a [Row], paths: Option<&'a [Name]>, row: usize) -> &'a Name {
    paths.map_or(&rows[row].name, |paths| &paths[row])
}

fn member_in<'a>(rows: &'a [Row], paths: Option<&'a [Name]>, row: usize) -> Option<Member<'a>> {
    let document = rows.get(row)?.document()?;
    Some(Member { row, path: path_in(rows, paths, row), document })
}

fn summarise<'a>(members: impl Iterator<Item = Member<'a>>, taken: Timestamp) -> Summary {
    let (mut hasher, mut lines) = (blake3::Hasher::new(), Vec::new());
    let (mut count, mut bytes) = (0, 0u64);
    for member in members {
        count += 1;
        bytes = bytes.saturating_add(member.document.content.len());
        List::B3sums.write(member, &mut lines);
        // BLAKE3 is quickest on large pieces.
        if lines.len() >= 128 << 10 {
            hasher.update(&lines);
            lines.clear();
        }
    }
    Summary { id: hasher.update(&lines).finalize(), taken, members: count, bytes }
}
