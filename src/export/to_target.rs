//! One export from start to end: choosing the kind of target, checking it, and writing it.

use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use url::Url;

use super::archive::{ArchiveWriter, Format};
use super::directory::DirectoryWriter;
use super::open_directory::OpenDirectory;
use super::staging::{STAGED, Staging};
use super::target::Target;
use crate::capture::Progress;
use crate::snapshot::Snapshot;

const ARCHIVE_NAMES: &str = "an archive's name ends in .tar, .tar.gz, .tar.zst or .zip";
/// The extensions of archives that are not written. Such a target becomes a directory.
const OTHER_ARCHIVES: [&str; 9] = ["7z", "bz2", "gz", "jar", "tbz2", "tgz", "txz", "xz", "zst"];

/// What to export, and how.
pub struct Export<'a> {
    pub snapshot: &'a Snapshot,
    /// The URI that the snapshot was asked for by, if any. The target must lie apart from that, and from the source
    /// that the snapshot records.
    pub source: Option<&'a Url>,
    /// A target that is not empty is made equal to the snapshot, and not refused.
    pub replace: bool,
    pub progress: &'a Progress,
}

impl Export<'_> {
    /// Writes an archive if the name of `target` has the ending of one, tar on standard output for `-`, and otherwise a
    /// directory.
    pub fn to(&self, target: &Path) -> Result<()> {
        if target.as_os_str() == "-" {
            return self.print_tar();
        } else if target.as_os_str().is_empty() {
            return Err(Error::usage("the target of the export is empty; give a directory, an archive or `-`"));
        }
        let checked = Target::check(target, self.source.into_iter().chain(&self.recorded_source()))?;
        match Format::of(target) {
            Some(format) => self.write_archive(&checked, format),
            None if checked.found.is_none() => self.make_directory(&checked),
            None => self.update_directory(&checked),
        }
    }

    /// A local source is recorded as a path, and any other as a URI.
    fn recorded_source(&self) -> Option<Url> {
        let source = self.snapshot.about.source.as_deref()?;
        if source.starts_with('/') { Url::from_file_path(source).ok() } else { Url::parse(source).ok() }
    }

    fn print_tar(&self) -> Result<()> {
        if io::stdout().is_terminal() {
            return Err(Error::usage("`-` would write a tar archive to the terminal; pipe it, or name a file"));
        }
        let path = Path::new("standard output");
        let writer = ArchiveWriter { snapshot: self.snapshot, path, progress: self.progress };
        writer.tar(io::stdout())?.flush().cannot("write", path)
    }

    fn write_archive(&self, target: &Target, format: Format) -> Result<()> {
        match &target.found {
            Some(found) if !found.is_file() => return Err(target.error("it has an archive's name, but is no file")),
            Some(found) if found.len() > 0 && !self.replace => {
                return Err(target.error("it exists; `--replace` overwrites it"));
            }
            Some(_) => target.check_contents(self.snapshot)?,
            None => {}
        }
        let (staging, path) = (Staging::beside(&target.canonical)?, &target.canonical);
        let file = staging.directory.create(STAGED, 0o666).cannot("write", path)?;
        if let Some(found) = &target.found {
            // This fails on a file system that has no modes, where there are none to keep.
            let _ = file.set_permissions(PermissionsExt::from_mode(found.mode() & 0o777));
        }
        ArchiveWriter { snapshot: self.snapshot, path, progress: self.progress }.write(format, &file)?;
        file.sync_all().cannot("write", path)?;
        staging.publish(target.found.is_some())
    }

    fn make_directory(&self, target: &Target) -> Result<()> {
        if target.canonical.extension().is_some_and(|own| OTHER_ARCHIVES.iter().any(|other| own == *other)) {
            log::warn!("{} is made as a directory; {ARCHIVE_NAMES}", show_path(&target.canonical));
        }
        let staging = Staging::beside(&target.canonical)?;
        let top = OpenDirectory { path: target.canonical.clone(), ..staging.directory.make_child(STAGED, 0o777)? };
        self.writer(&top).fill(0o777)?;
        staging.publish(false)
    }

    fn update_directory(&self, target: &Target) -> Result<()> {
        if target.found.as_ref().is_some_and(|found| !found.is_dir()) {
            return Err(target.error(&format!("it is no directory, and {ARCHIVE_NAMES}")));
        }
        let top = OpenDirectory::open(&target.canonical)?;
        let _lock = top.lock_for(&target.canonical)?;
        if !top.list()?.is_empty() {
            // This comes first, so that `--replace` is not suggested where it would be refused too.
            target.check_contents(self.snapshot)?;
            if !self.replace {
                return Err(target.error(
                    "it exists and is not empty; `--replace` makes it equal to the snapshot, and deletes the rest",
                ));
            }
        }
        self.writer(&top).update()
    }

    fn writer<'a>(&'a self, top: &'a OpenDirectory) -> DirectoryWriter<'a> {
        DirectoryWriter { snapshot: self.snapshot, top, progress: self.progress }
    }
}
