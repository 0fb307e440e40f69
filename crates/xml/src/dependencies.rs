//! Reads files, and records what a result was made from.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::Path;

use collectionfs_common::error::{Error, cause, may_pass};
use collectionfs_common::files::{FileDependency, open_regular};
use collectionfs_common::text::show_path;
use serde::{Deserialize, Serialize};

/// A file could not be read for a reason that may pass, so any result that was made without it is thrown away.
#[derive(Clone, Serialize, Deserialize)]
pub struct TransientError {
    pub message: String,
    errno: i32,
}

impl TransientError {
    pub fn into_error(self) -> Error {
        Error::unreadable(io::Error::from_raw_os_error(self.errno)).reworded(self.message).transient()
    }
}

/// The files that a result was made from, by which a later capture tells whether the result is still right.
#[derive(Clone, Default)]
pub struct Dependencies {
    pub inputs: Vec<FileDependency>,
    /// The stand-in URLs of the source files that were asked for.
    pub source_files: BTreeSet<String>,
    /// The result depends on something that no dependency records, such as an I/O error.
    pub incomplete: bool,
    pub transient_error: Option<TransientError>,
    seen: HashSet<FileDependency>,
}

impl Dependencies {
    pub fn add(&mut self, dependency: FileDependency) {
        if self.seen.insert(dependency.clone()) {
            self.inputs.push(dependency);
        }
    }

    pub fn extend(&mut self, other: &Self) {
        other.inputs.iter().for_each(|dependency| self.add(dependency.clone()));
        self.source_files.extend(other.source_files.iter().cloned());
        self.incomplete |= other.incomplete;
        self.transient_error = self.transient_error.take().or_else(|| other.transient_error.clone());
    }

    /// Whether each dependency of `other` is here already, so that its files need not be checked again.
    pub fn covers(&self, other: &Self) -> bool {
        !other.incomplete && other.inputs.iter().all(|dependency| self.seen.contains(dependency))
    }

    pub fn still_holds(&self) -> bool {
        !self.incomplete && self.inputs.iter().all(FileDependency::still_holds)
    }

    /// Reads `path`, which leads to `canonical`. `None` if it is larger than `limit`.
    pub fn read(&mut self, path: &Path, canonical: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
        self.add(FileDependency::take(path));
        read_up_to(canonical, limit).inspect_err(|error| {
            self.incomplete |= may_pass(error) || (!is_absent(error) && error.raw_os_error().is_some());
            if may_pass(error) || error.raw_os_error() == Some(libc::EIO) {
                let why = match error.kind() {
                    io::ErrorKind::WouldBlock => "another program holds a lease on it".to_owned(),
                    _ => cause(error),
                };
                let message = format!("cannot load {} for now: {why}", show_path(path));
                self.transient_error
                    .get_or_insert(TransientError { message, errno: error.raw_os_error().unwrap_or(libc::ENOMEM) });
            }
        })
    }
}

pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn read_up_to(canonical: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    let (file, metadata) = open_regular(canonical)?;
    let opened = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    // A directory on the way may have become a link since the path was traced.
    if opened.parent() != canonical.parent() {
        return Err(io::Error::from_raw_os_error(libc::ESTALE));
    }
    if metadata.len() > limit {
        return Ok(None);
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    file.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    Ok((bytes.len() as u64 <= limit).then_some(bytes))
}
