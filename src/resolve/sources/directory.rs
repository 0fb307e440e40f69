//! The directory source.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use collectionfs_common::error::{Error, Result, may_pass};
use collectionfs_common::files::{FileDependency, FileIdentity, Fingerprint};
use collectionfs_common::text::show_path;
use collectionfs_common::uri::file_uri;
use rustix::fs::{FileType, Mode, OFlags, RawDir};

use crate::local::Access;
use crate::resolve::listing::resolved::ListedDirectory;
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::member::budget::ListBudget;
use crate::resolve::member::entry::{LocalFile, Origin};
use crate::resolve::member::names::Names;
use crate::resolve::member::path::Name;

/// Lists the files of a directory in bytewise order of their paths.
pub fn list(path: PathBuf, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    listing.resolved.hierarchical = true;
    listing.resolved.is_sorted = true;
    listing.resolved.live = true;
    listing.resolved.public = true;
    listing.resolved.home = Some(path.clone());
    let top = Arc::new(path.clone());
    let ((ancestors, unread, visited), budget) = (Default::default(), ListBudget::for_links(&request.scan.limits));
    let mut walk = DirectoryWalk { top, request, listing, ancestors, unread, visited, budget };
    match request.only {
        None => walk.directory(b"", request.scan.excluded_paths.trace(&path).target)?,
        Some(names) => names.iter().try_for_each(|name| walk.revisit(name))?,
    }
    let DirectoryWalk { top, unread, .. } = walk;
    // Only a linked or unreadable directory, or a partial walk, leaves anything out of order.
    listing.names.sort();
    listing.finish(move |_, name| {
        let file = || Origin::File(LocalFile { directory: top.clone(), relative: name.clone() });
        Ok(unread.get(name).cloned().unwrap_or_else(file))
    });
    Ok(())
}

/// The state of one depth-first pass over a directory.
struct DirectoryWalk<'a, 'b> {
    top: Arc<PathBuf>,
    request: &'a Request<'a>,
    listing: &'a mut Listing<'b>,
    /// The directories being read, to cut loops.
    ancestors: Vec<FileIdentity>,
    /// The subdirectories that could not be read, which become members that fail. Every other member is a plain file.
    unread: BTreeMap<Name, Origin>,
    visited: HashSet<FileIdentity>,
    /// Bounds the entries of the directories that are read more than once, because links lead to them.
    budget: ListBudget,
}

impl DirectoryWalk<'_, '_> {
    fn path_of(&self, name: &[u8]) -> PathBuf {
        match name {
            b"" => self.top.to_path_buf(),
            _ => self.top.join(OsStr::from_bytes(name)),
        }
    }

    /// Scans one entry of a directory that an earlier walk read.
    fn revisit(&mut self, name: &Name) -> Result<()> {
        let path = self.path_of(name);
        let (Some(parent), Some(file_name)) = (path.parent(), path.file_name()) else {
            return Ok(());
        };
        let excluded_paths = &self.request.scan.excluded_paths;
        let route = excluded_paths.trace(parent);
        if route.excluded || excluded_paths.is_excluded(&route.target.join(file_name)) {
            return Ok(());
        }
        let above = parent.ancestors().take_while(|above| above.starts_with(&*self.top));
        self.ancestors = above.flat_map(fs::metadata).map(|found| FileIdentity::of(&found)).collect();
        self.entry_of_any_type(name, file_name, &route.target)
    }

    /// [`DirectoryWalk::entry`] for one whose type must first be looked up.
    fn entry_of_any_type(&mut self, name: &[u8], file_name: &OsStr, parent: &Path) -> Result<()> {
        match fs::symlink_metadata(self.path_of(name)) {
            Ok(found) => self.entry(name, file_name, parent, FileType::from_raw_mode(found.mode())),
            Err(error) if is_gone(&error) => Ok(()),
            Err(error) => self.unreadable(name, error),
        }
    }

    /// Reads the directory with this path in the collection. `canonical` is its real path, which is compared with the
    /// excluded paths.
    fn directory(&mut self, name: &[u8], canonical: PathBuf) -> Result<()> {
        let path = self.path_of(name);
        let metadata = match fs::metadata(&path) {
            Ok(metadata) => metadata,
            Err(error) => return self.unreadable(name, error),
        };
        let identity = FileIdentity::of(&metadata);
        if self.ancestors.contains(&identity) {
            self.skip(name, "it leads back to a directory above it");
            return Ok(());
        }
        let limits = &self.request.scan.limits;
        limits.check_directory_depth(self.ancestors.len()).map_err(|error| error.at(show_path(&path)))?;
        let fingerprint = Some(Fingerprint::trusted(&path, &metadata));
        let children = children(&path);
        self.listing.resolved.directories.push(ListedDirectory {
            name: name.into(),
            dependency: FileDependency { path, fingerprint },
            identity,
            canonical: canonical.clone(),
            access: Access::of(&metadata),
        });
        let children = match children {
            Ok(children) => children,
            Err(error) => return self.unreadable(name, error),
        };
        if !self.visited.insert(identity) {
            // The directory's record and those of its links each hold the name and whole paths.
            let paths = 2 * name.len() + self.top.as_os_str().len() + canonical.as_os_str().len();
            let spent = children.iter().chain([name]).try_for_each(|entry| self.budget.spend(paths + entry.len()));
            spent.map_err(|error| error.at(show_path(&self.top)))?;
        }
        self.ancestors.push(identity);
        let mut child_name = if name.is_empty() { Vec::new() } else { [name, b"/"].concat() };
        let start = child_name.len();
        for child in children.iter() {
            let (file_name, file_type) = match child {
                [file_name @ .., b'/'] => (file_name, FileType::Directory),
                [file_name @ .., 0] => (file_name, FileType::Unknown),
                file_name => (file_name, FileType::RegularFile),
            };
            child_name.truncate(start);
            child_name.extend_from_slice(file_name);
            match file_type {
                FileType::Unknown => self.entry_of_any_type(&child_name, OsStr::from_bytes(file_name), &canonical)?,
                _ => self.entry(&child_name, OsStr::from_bytes(file_name), &canonical, file_type)?,
            }
        }
        self.ancestors.pop();
        Ok(())
    }

    /// Adds, enters or skips one entry of the directory whose real path is `parent`.
    fn entry(&mut self, name: &[u8], file_name: &OsStr, parent: &Path, file_type: FileType) -> Result<()> {
        let (options, excluded_paths) = (self.request.options(), &self.request.scan.excluded_paths);
        if file_type.is_file() {
            return self.file(name, file_name);
        }
        if self.listing.excludes(file_name.as_bytes())? {
            return Ok(());
        }
        let mut canonical = parent.join(file_name);
        let mut file_type = Ok(file_type);
        if matches!(file_type, Ok(FileType::Symlink)) {
            let route = excluded_paths.trace(&canonical);
            if route.excluded {
                self.skip(name, "it leads into the mount point or the store");
                return Ok(());
            }
            let link = FileDependency::take(self.path_of(name));
            file_type = fs::metadata(&link.path).map(|target| FileType::from_raw_mode(target.mode()));
            self.listing.resolved.links.push(link);
            canonical = route.target;
        }
        match file_type {
            Ok(found) if found.is_dir() => {
                self.listing.unmatched.has_subdirectory |= !options.recurse && !excluded_paths.is_excluded(&canonical);
                if options.recurse && !excluded_paths.is_excluded(&canonical) {
                    self.directory(name, canonical)?;
                }
            }
            Err(error) if may_pass(&error) => self.unreadable(name, error)?,
            _ if !self.listing.admits(file_name.as_bytes(), file_name.as_bytes())? => {}
            Ok(found) if !found.is_file() => self.skip(name, "it is a pipe, socket or device"),
            Err(error) if is_gone(&error) => self.skip(name, "it is a dangling link"),
            // Any other failure shows when the member is read.
            _ => self.file(name, file_name)?,
        }
        Ok(())
    }

    fn file(&mut self, name: &[u8], file_name: &OsStr) -> Result<()> {
        if !self.listing.admits(file_name.as_bytes(), file_name.as_bytes())? {
            return Ok(());
        }
        self.listing.add(name)
    }

    fn skip(&mut self, name: &[u8], reason: &str) {
        self.listing.skip(name, show_path(&self.path_of(name)), reason);
    }

    /// Handles a directory that cannot be read. A subdirectory becomes a member that fails, so that `on-error` decides.
    /// A failure that may pass says nothing about the directory, so it fails the whole listing.
    fn unreadable(&mut self, name: &[u8], error: io::Error) -> Result<()> {
        let (path, is_gone) = (self.path_of(name), is_gone(&error));
        let failure = Error::unreadable(error).at("cannot read the directory");
        if name.is_empty() || failure.may_pass() {
            Err(failure.at(show_path(&path)))
        } else if is_gone {
            Ok(())
        } else {
            self.unread.insert(name.into(), Origin::failed(Some(file_uri(&path)), failure));
            self.listing.add(name)
        }
    }
}

/// The names in a directory, read whole so that depth costs no descriptors.
///
/// A subdirectory's name is followed by `/`, so that sorting gives the order of whole paths. The name of anything else
/// but a regular file is followed by NUL, which marks it and does not change its place.
fn children(path: &Path) -> io::Result<Names> {
    let directory = rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let (mut children, mut marked, mut buffer) = (Names::default(), Vec::new(), Vec::with_capacity(64 << 10));
    let mut reader = RawDir::new(directory, buffer.spare_capacity_mut());
    while let Some(child) = reader.next() {
        let child = child?;
        match (child.file_name().to_bytes(), child.file_type()) {
            (b"." | b"..", _) => {}
            (name, FileType::RegularFile) => children.push(name),
            (name, file_type) => {
                name.clone_into(&mut marked);
                marked.push(if file_type.is_dir() { b'/' } else { 0 });
                children.push(&marked);
            }
        }
    }
    children.sort();
    Ok(children)
}

/// Whether the path leads to nothing.
fn is_gone(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP))
}
