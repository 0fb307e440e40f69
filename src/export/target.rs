//! Checks an export's target before anything is written, and refuses one that must not be changed.

use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::files::{ExcludedPaths, Tracer, identity};
use collectionfs_common::text::show_path;
use collectionfs_common::uri::file_path;
use collectionfs_store::is_store;
use url::Url;

use super::open_directory::OpenDirectory;
use crate::daemon::table;
use crate::local::{MOUNT_TABLE, MountEntry};
use crate::snapshot::{LocalDependencies, Snapshot};

const OWN_SOURCE: &str = "the snapshot's own source";

/// A target that is not, and does not lie in, the snapshot's source, a store or a mount.
pub struct Target<'a> {
    /// The path as the user wrote it.
    given: &'a Path,
    pub canonical: PathBuf,
    /// What is there now.
    pub found: Option<Metadata>,
    /// Our own mounts. They are never entered, since one may be dead.
    mounts: ExcludedPaths,
}

impl<'a> Target<'a> {
    /// `sources` are the URIs that the snapshot was taken or fetched from.
    pub fn check<'u>(given: &'a Path, sources: impl Iterator<Item = &'u Url>) -> Result<Self> {
        // The last part is not resolved, so that a link there is seen.
        let canonical = match (given.parent(), given.file_name()) {
            (Some(parent), Some(name)) => table::canonical(&Path::new(".").join(parent))?.join(name),
            _ => table::canonical(given)?,
        };
        let mounts = ExcludedPaths { closed: table::all()?.into_iter().map(|mount| mount.point).collect() };
        let mut target = Self { given, canonical, found: None, mounts };
        if let Some(point) = target.mounts.closed.iter().find(|point| target.overlaps(point)) {
            return Err(target.refusal("the mount", point));
        }
        if let Some(store) = target.canonical.ancestors().find(|above| is_store(above)) {
            return Err(target.refusal("the store", store));
        }
        target.found = match target.canonical.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found.cannot("export to", given)?),
        };
        if target.found.as_ref().is_some_and(Metadata::is_symlink) {
            return Err(target.error("it is a symbolic link, which is never followed; give the path that it leads to"));
        }
        sources.filter_map(local_path).try_for_each(|source| target.check_apart_from(&source))?;
        Ok(target)
    }

    /// Refuses a target that is or holds a file that the snapshot was made from, a store or another file system. This
    /// takes a pass over the snapshot and the target, so it is for one whose contents are to be replaced.
    pub fn check_contents(&self, snapshot: &Snapshot) -> Result<()> {
        let table = fs::read(MOUNT_TABLE).cannot("read", Path::new(MOUNT_TABLE))?;
        let is_inside = |point: &PathBuf| *point != self.canonical && point.starts_with(&self.canonical);
        if let Some(point) = MountEntry::parse_all(&table).map(|mount| mount.point).find(is_inside) {
            return Err(self.refusal("the mount", &point));
        }
        self.check_member_files(snapshot)?;
        match self.found.as_ref().is_some_and(Metadata::is_dir) {
            true => self.check_no_store_in(&OpenDirectory::open(&self.canonical)?),
            false => Ok(()),
        }
    }

    pub fn error(&self, reason: &str) -> Error {
        Error::other(format!("cannot export to {}: {reason}", show_path(self.given)))
    }

    /// Directories are compared by their inodes, since a bind mount gives one directory two paths.
    fn check_apart_from(&self, source: &Path) -> Result<()> {
        let route = self.mounts.trace(source);
        let own = identity(&route.target).filter(|_| !route.excluded);
        if let Some(above) = self.canonical.ancestors().find(|above| own.is_some() && identity(above) == own) {
            return Err(self.refusal(OWN_SOURCE, above));
        }
        // A link on the way to the source counts too, since the source could not be found without it.
        match self.overlaps(&route.target) || route.steps.iter().any(|step| self.is_at(step)) {
            true => Err(self.refusal(OWN_SOURCE, &route.target)),
            false => Ok(()),
        }
    }

    /// The members of a catalog, the files behind links, and DTDs and includes may lie anywhere.
    fn check_member_files(&self, snapshot: &Snapshot) -> Result<()> {
        let (tracer, mut dependencies) = (Tracer::new(&self.mounts), LocalDependencies::default());
        let check = |path: &Path| {
            let (above, rest) = tracer.trace(path);
            let is_on_the_way = above.steps.contains(&self.canonical) || rest.steps.contains(&self.canonical);
            if is_on_the_way { Err(self.refusal(OWN_SOURCE, &rest.target)) } else { Ok(()) }
        };
        // The paths in a pushed snapshot are not those of this machine.
        for row in snapshot.orders().in_order.all().take_while(|_| !snapshot.is_remote()) {
            let row = row?;
            row.locator().path().map_or(Ok(()), check)?;
            dependencies.add(&row.provenance.dependencies);
        }
        let (files, is_complete) = dependencies.load(snapshot.store())?;
        files.iter().filter(|file| file.fingerprint.is_some()).try_for_each(|file| check(&file.path))?;
        if !is_complete && self.found.is_some() {
            let lost =
                "the list of the files that this snapshot was made from, so only a new target is safe to export to";
            return Err(snapshot.store().lacks(lost));
        }
        Ok(())
    }

    fn check_no_store_in(&self, directory: &OpenDirectory) -> Result<()> {
        let entries = directory.list()?;
        if is_store(&directory.path) {
            return Err(self.refusal("the store", &directory.path));
        }
        let mut subdirectories = entries.iter().filter(|(_, is_directory)| *is_directory);
        subdirectories.try_for_each(|(name, _)| directory.child(name)?.map_or(Ok(()), |it| self.check_no_store_in(&it)))
    }

    /// Whether `path` itself is what the target names now.
    fn is_at(&self, path: &Path) -> bool {
        self.found.as_ref().is_some_and(|found| identity(path) == Some((found.dev(), found.ino())))
    }

    fn overlaps(&self, canonical: &Path) -> bool {
        self.canonical.starts_with(canonical) || canonical.starts_with(&self.canonical)
    }

    /// The error for a target that is, lies in or holds `what`, which is at `path`.
    fn refusal(&self, what: &str, path: &Path) -> Error {
        let relation = match self.canonical.starts_with(path) {
            true if self.canonical == path => "is",
            true => "lies in",
            false => "holds",
        };
        self.error(&format!("it {relation} {what}, {}; choose another target", show_path(path)))
    }
}

/// The directory, catalog, archive, repository or remote that a URI names, if that is on this machine.
fn local_path(source: &Url) -> Option<PathBuf> {
    let Some((kind, _)) = source.scheme().split_once('+') else { return file_path(source) };
    let path = file_path(&Url::parse(&source.as_str()[kind.len() + 1..]).ok()?)?;
    // The last part of a pushed snapshot's URI is its name in the remote.
    if kind == "snapshot" { path.parent().map(Path::to_owned) } else { Some(path) }
}
