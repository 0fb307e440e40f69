//! Reads the files that members refer to in their own archive, revision or prefix, and tells whether they have changed.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Batch, Object};
use collectionfs_xml::SourceFiles;
use parking_lot::Mutex;

use crate::resolve::{FileTree, Name, Source};
use crate::snapshot::{Dependencies, Dependency, DependencyState, Digest, SourceDependency};

/// The cache of the files' bytes is emptied when it would exceed this.
const MAX_CACHED_BYTES: usize = 64 << 20;

type BytesByUri = HashMap<String, Arc<[u8]>>;
/// By the URI of a source's top, and a group. `None` if a file of the group has changed.
type RenewedGroups = HashMap<(String, Object), Option<Renewed<Object>>>;

/// What one scan knows of such files, so that a DTD is read and checked once however many members share it.
#[derive(Default)]
pub struct SourceFileCache {
    /// By the file's URI.
    dependencies: Mutex<HashMap<String, SourceDependency>>,
    groups: Mutex<RenewedGroups>,
    /// The files' bytes, and the sum of their lengths.
    bytes: Mutex<(BytesByUri, usize)>,
}

/// Dependencies whose files have the same bytes as before, with the versions and times that their source gives now.
#[derive(Clone, Copy)]
pub struct Renewed<T> {
    pub dependencies: T,
    /// The time of the newest of the source's files among them.
    pub newest: Option<Timestamp>,
}

/// The files of its own source that one member can refer to.
pub struct MemberFiles<'a> {
    cache: &'a SourceFileCache,
    tree: Arc<dyn FileTree>,
    own_path: Name,
    /// The URI of the top of `tree`.
    top: String,
    /// The limit on a file's size. One byte more is read, so that the caller can tell that it was exceeded.
    max_size: u64,
}

pub fn newest_source_file(dependencies: &[Dependency]) -> Option<Timestamp> {
    let modified = |dependency: &Dependency| match dependency {
        Dependency::InSource(file) => file.modified,
        Dependency::Local(_) => None,
    };
    dependencies.iter().filter_map(modified).max()
}

impl<'a> MemberFiles<'a> {
    /// `None` if the member's source has no other files to offer.
    pub fn of(member: &dyn Source, cache: &'a SourceFileCache, max_size: u64) -> Result<Option<Self>> {
        let Some((tree, own_path)) = member.source_files()? else { return Ok(None) };
        Ok(Some(Self { cache, top: tree.uri_of(b""), tree, own_path, max_size }))
    }

    /// A file as it is now. It is read only if its source cannot confirm the `earlier` version.
    pub fn dependency(&self, path: &[u8], earlier: Option<&SourceDependency>) -> Result<SourceDependency> {
        let known = self.cache.dependencies.lock().get(&self.tree.uri_of(path)).cloned();
        known.map_or_else(|| self.fetch(path, earlier).map(|(dependency, _)| dependency), Ok)
    }

    /// Checks the source's files among `earlier`, and leaves the local ones as they are. `None` if the state of a file
    /// has changed, or a group is lost. A group with new versions or times is put in `batch`.
    pub fn renew(&self, earlier: &Dependencies, batch: &Batch) -> Result<Option<Renewed<Dependencies>>> {
        let Some(in_row) = self.renew_list(&earlier.in_row)? else { return Ok(None) };
        let (mut groups, mut newest) = (Vec::new(), newest_source_file(&in_row));
        for group in &earlier.groups {
            let Some(renewed) = self.renew_group(group, batch)? else { return Ok(None) };
            groups.push(renewed.dependencies);
            newest = newest.max(renewed.newest);
        }
        Ok(Some(Renewed { dependencies: Dependencies { in_row, groups }, newest }))
    }

    fn renew_group(&self, group: &Object, batch: &Batch) -> Result<Option<Renewed<Object>>> {
        let key = (self.top.clone(), *group);
        if let Some(known) = self.cache.groups.lock().get(&key) {
            return Ok(*known);
        }
        let store = |list: Vec<Dependency>| {
            let dependencies = Dependencies::store_group(&Vec::from_iter(&list), batch)?;
            Ok::<_, Error>(Renewed { dependencies, newest: newest_source_file(&list) })
        };
        let earlier = Dependencies::load_group(group, batch.store())?;
        let renewed = earlier.map_or(Ok(None), |earlier| self.renew_list(&earlier))?.map(store).transpose()?;
        self.cache.groups.lock().insert(key, renewed);
        Ok(renewed)
    }

    fn renew_list(&self, earlier: &[Dependency]) -> Result<Option<Vec<Dependency>>> {
        let renew = |dependency: &Dependency| {
            let Dependency::InSource(earlier) = dependency else { return Ok(Some(dependency.clone())) };
            let now = self.dependency(&earlier.path, Some(earlier))?;
            Ok((now.state == earlier.state).then_some(Dependency::InSource(now)))
        };
        earlier.iter().map(renew).collect()
    }

    /// Asks the source for a file, and caches what it says. That a file is missing or unreadable is its state, and not
    /// an error. Only a transient error, or one of this machine's own, is returned.
    fn fetch(&self, path: &[u8], earlier: Option<&SourceDependency>) -> Result<(SourceDependency, Arc<[u8]>)> {
        let mut now =
            SourceDependency { path: path.into(), version: None, state: DependencyState::Absent, modified: None };
        let mut bytes = Vec::new();
        let mut read = || -> Result<()> {
            let Some(file) = self.tree.clone().find(&path.into())? else { return Ok(()) };
            match (file.open(earlier.and_then(|earlier| earlier.version.as_deref()))?, earlier) {
                (Some(body), _) => {
                    let mut limited = body.reader.take(self.max_size.saturating_add(1));
                    limited.read_to_end(&mut bytes).map_err(Error::unreadable)?;
                    (now.version, now.modified) = (body.version, body.modified);
                    now.state = DependencyState::Read(Digest::of(&blake3::hash(&bytes)));
                }
                (None, Some(earlier)) => {
                    now = SourceDependency { modified: file.modified().or(earlier.modified), ..earlier.clone() }
                }
                (None, None) => return Err(Error::unavailable("its source gave no bytes")),
            }
            Ok(())
        };
        match read() {
            Err(error) if error.may_pass() || error.kind() == ErrorKind::Other => return Err(error),
            Err(error) => now.state = DependencyState::Unreadable(error.message().into()),
            Ok(()) => {}
        }
        self.cache.dependencies.lock().insert(self.tree.uri_of(path), now.clone());
        Ok((now, bytes.into()))
    }
}

impl SourceFiles for MemberFiles<'_> {
    fn source(&self) -> &str {
        &self.top
    }

    fn own_path(&self) -> &[u8] {
        &self.own_path
    }

    fn read(&self, path: &[u8]) -> Result<Option<Arc<[u8]>>> {
        let uri = self.tree.uri_of(path);
        if let Some(bytes) = self.cache.bytes.lock().0.get(&uri) {
            return Ok(Some(bytes.clone()));
        }
        let (dependency, bytes) = self.fetch(path, None)?;
        match dependency.state {
            DependencyState::Absent => return Ok(None),
            DependencyState::Unreadable(why) => return Err(Error::unavailable(why)),
            DependencyState::Read(_) => {}
        }
        let (kept, size) = &mut *self.cache.bytes.lock();
        if *size + bytes.len() > MAX_CACHED_BYTES {
            (*kept, *size) = Default::default();
        }
        *size += bytes.len();
        kept.insert(uri, bytes.clone());
        Ok(Some(bytes))
    }
}
