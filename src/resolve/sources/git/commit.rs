//! One commit: its time, its files and links, and what must be known of a blob before it is listed.

use std::collections::{BTreeMap, HashMap};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::text::show;

use super::blobs::BlobId;
use super::cat_file::{CatFile, MAX_UNANSWERED};
use super::partial::PartialClone;
use super::program::Git;
use crate::resolve::member::budget::ListBudget;
use crate::resolve::member::linked::{LinkedFiles, MAX_LINK_LEN, PathNode};
use crate::resolve::member::path::contained;

/// The sizes that a Git LFS pointer can have, unless it uses extensions.
const POINTER_SIZES: std::ops::RangeInclusive<u64> = 115..=150;
/// A Git LFS pointer is smaller than this, even with extensions.
pub const MAX_POINTER_SIZE: u64 = 1024;

#[derive(Clone)]
pub enum GitFile {
    Blob { id: BlobId, executable: bool },
    Submodule,
}

/// What must be known of a blob to list it: its size, and whether it is a Git LFS pointer.
#[derive(Clone, Copy)]
pub struct BlobFacts {
    pub size: u64,
    pub is_pointer: bool,
}

/// What one scan learned of blobs, so that the next reads none of them again.
#[derive(Default)]
pub struct KnownBlobs {
    pub facts: HashMap<BlobId, BlobFacts>,
    links: HashMap<BlobId, Box<[u8]>>,
}

/// Reads the tree of one commit.
pub struct CommitReader<'a> {
    git: &'a Git,
    objects: CatFile,
    /// What the previous scan knew.
    pub before: KnownBlobs,
    /// What this scan has learned or carried over, for the next.
    pub known: KnownBlobs,
}

/// Whether a whole blob only stands for a file that Git LFS keeps elsewhere.
pub fn is_pointer(bytes: &[u8]) -> bool {
    let versions = ["version https://git-lfs.github.com/spec/v1", "version https://hawser.github.com/spec/v1"];
    let has = |start: &[u8]| bytes.split(|&byte| byte == b'\n').any(|line| line.starts_with(start));
    versions.iter().any(|version| bytes.starts_with(version.as_bytes())) && has(b"oid sha256:") && has(b"size ")
}

impl<'a> CommitReader<'a> {
    pub fn new(git: &'a Git, before: KnownBlobs) -> Result<Self> {
        Ok(Self { git, objects: CatFile::start(git, "--batch")?, before, known: KnownBlobs::default() })
    }

    /// The id and the time of the commit that `rev` names, if it names one. A tag is followed.
    pub fn commit(&mut self, rev: &str) -> Result<Option<(String, Timestamp)>> {
        self.objects.ask([rev])?;
        let Some((named, _)) = self.objects.answer(0)? else { return Ok(None) };
        self.objects.ask([&*format!("{}^{{commit}}", named.id)])?;
        let Some((commit, text)) = self.objects.answer(1 << 20)? else { return Ok(None) };
        let committer = text.split(|&byte| byte == b'\n').find(|line| line.starts_with(b"committer "));
        let seconds = committer.and_then(|line| String::from_utf8_lossy(line).rsplit(' ').nth(1)?.parse().ok());
        Ok(Some((commit.id, Timestamp { seconds: seconds.unwrap_or(0), nanoseconds: 0 })))
    }

    pub fn stderr_note(&self) -> String {
        self.objects.stderr_note()
    }

    /// The warnings that git has printed, such as that a name is both a tag and a branch.
    pub fn warnings(&self) -> Vec<String> {
        self.objects.stderr().lines().filter_map(|line| line.strip_prefix("warning: ")).map(str::to_owned).collect()
    }

    /// Every file, link and submodule of a commit. `each_id` is told of every tree and blob.
    pub fn files(
        &mut self,
        commit: &str,
        partial: &PartialClone<'_>,
        mut budget: ListBudget,
        mut each_id: impl FnMut(&str),
    ) -> Result<LinkedFiles<GitFile>> {
        partial.fetch_trees()?;
        self.objects.ask([&*format!("{commit}^{{tree}}")])?;
        self.objects.answer(0)?.inspect(|(top, _)| each_id(&top.id));
        let (mut files, mut links) = (Vec::new(), Vec::new());
        self.git.records(&["ls-tree", "-r", "-t", "-z", "--full-tree", commit], 0, |record| {
            let unexpected = || Error::unavailable(format!("`git ls-tree` printed `{}`", show(record)));
            let (mode, id, path) = parse_record(record).ok_or_else(unexpected)?;
            // Trees that hold one tree twice can give any number of paths.
            budget.spend(path.len())?;
            each_id(id);
            let name = contained(path).ok().filter(|name| **name == *path).ok_or_else(|| invalid("invalid", path))?;
            match mode & 0o170000 {
                0o040000 => {}
                0o160000 => files.push((name, PathNode::File(GitFile::Submodule))),
                0o120000 => links.push((name, BlobId::from(id))),
                _ => files.push((name, PathNode::File(GitFile::Blob { id: id.into(), executable: mode & 0o100 != 0 }))),
            }
            Ok(())
        })?;
        let new: Vec<_> = links.iter().map(|(_, id)| id).filter(|id| !self.before.links.contains_key(*id)).collect();
        partial.fetch_blobs(&new)?;
        for (name, id) in links {
            let target = self.link(id)?;
            budget.spend(target.len())?;
            files.push((name, PathNode::Link(target)));
        }
        files.sort_by(|a, b| a.0.cmp(&b.0));
        match files.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(invalid("repeated", &pair[0].0)),
            None => Ok(LinkedFiles(BTreeMap::from_iter(files))),
        }
    }

    /// The target of the symbolic link whose blob this is.
    fn link(&mut self, id: BlobId) -> Result<Box<[u8]>> {
        let target = match self.before.links.get(&id).or(self.known.links.get(&id)) {
            Some(target) => target.clone(),
            None => {
                self.objects.ask([&*id])?;
                let lost = || Error::unavailable(format!("the repository lacks the link {id}; run `git fsck`"));
                self.objects.answer(MAX_LINK_LEN)?.ok_or_else(lost)?.1.into()
            }
        };
        self.known.links.insert(id, target.clone());
        Ok(target)
    }

    /// Adds the facts of these blobs to what is known. One that the repository lacks gets none.
    pub fn learn_facts<'b>(&mut self, ids: impl Iterator<Item = &'b BlobId>, partial: &PartialClone<'_>) -> Result<()> {
        let mut new = Vec::new();
        for id in ids {
            match self.before.facts.get(id) {
                Some(&facts) => _ = self.known.facts.insert(id.clone(), facts),
                None => new.push(id),
            }
        }
        if new.is_empty() {
            return Ok(());
        }
        partial.fetch_blobs(&new)?;
        let mut headers = CatFile::start(self.git, "--batch-check")?;
        for ids in new.chunks(MAX_UNANSWERED) {
            headers.ask(ids.iter().map(|id| &***id))?;
            for &id in ids {
                let Some(size) = headers.header()?.map(|header| header.size) else { continue };
                let is_pointer = POINTER_SIZES.contains(&size) && {
                    self.objects.ask([&**id])?;
                    self.objects.answer(size)?.is_some_and(|(_, bytes)| is_pointer(&bytes))
                };
                self.known.facts.insert(id.clone(), BlobFacts { size, is_pointer });
            }
        }
        Ok(())
    }
}

/// The error for a tree that git itself would refuse to check out.
fn invalid(reason: &str, path: &[u8]) -> Error {
    Error::unavailable(format!("the commit has the {reason} path `{}`; run `git fsck`", show(path)))
}

/// Reads `MODE TYPE ID<tab>PATH`.
fn parse_record(record: &[u8]) -> Option<(u32, &str, &[u8])> {
    let (head, path) = record.split_at(record.iter().position(|&byte| byte == b'\t')?);
    let mut words = str::from_utf8(head).ok()?.split(' ');
    Some((u32::from_str_radix(words.next()?, 8).ok()?, words.nth(1)?, &path[1..]))
}
