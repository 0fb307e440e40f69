//! Checking whether local dependencies have changed. A scan checks each file and each group once, however many members
//! share it.

use std::collections::HashMap;
use std::fs;

use collectionfs_common::error::Result;
use collectionfs_common::files::{ExcludedPaths, FileDependency, Fingerprint, Timestamp};
use collectionfs_store::{Object, Store};
use parking_lot::Mutex;

use crate::snapshot::{Dependencies, Dependency};

/// What a check found out about some dependencies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DependencyStatus {
    /// A local file has another fingerprint now, or a group is lost, so that nobody can tell.
    pub is_stale: bool,
    pub has_weak_fingerprint: bool,
    pub has_local_files: bool,
    /// Some are files of the member's own source. They were not checked, as only that source can do it.
    pub has_source_files: bool,
    /// The time of the newest local file.
    pub newest: Option<Timestamp>,
}

impl DependencyStatus {
    fn merged(self, other: Self) -> Self {
        Self {
            is_stale: self.is_stale || other.is_stale,
            has_weak_fingerprint: self.has_weak_fingerprint || other.has_weak_fingerprint,
            has_local_files: self.has_local_files || other.has_local_files,
            has_source_files: self.has_source_files || other.has_source_files,
            newest: self.newest.max(other.newest),
        }
    }
}

/// Remembers the status of each file and group, as it was when it was first asked for.
pub struct DependencyChecker<'a> {
    excluded_paths: &'a ExcludedPaths,
    store: &'a Store,
    files: Mutex<HashMap<FileDependency, DependencyStatus>>,
    groups: Mutex<HashMap<Object, DependencyStatus>>,
}

impl<'a> DependencyChecker<'a> {
    pub fn new(excluded_paths: &'a ExcludedPaths, store: &'a Store) -> Self {
        Self { excluded_paths, store, files: Mutex::default(), groups: Mutex::default() }
    }

    pub fn check(&self, dependencies: &Dependencies) -> Result<DependencyStatus> {
        let in_row = self.check_list(&dependencies.in_row);
        dependencies.groups.iter().try_fold(in_row, |status, group| Ok(status.merged(self.check_group(group)?)))
    }

    pub fn check_list(&self, dependencies: &[Dependency]) -> DependencyStatus {
        let check = |dependency: &Dependency| match dependency {
            Dependency::Local(file) => self.check_file(file),
            Dependency::InSource(_) => DependencyStatus { has_source_files: true, ..DependencyStatus::default() },
        };
        dependencies.iter().map(check).fold(DependencyStatus::default(), DependencyStatus::merged)
    }

    /// A path that leads into the excluded paths counts as missing.
    pub fn check_file(&self, file: &FileDependency) -> DependencyStatus {
        if let Some(known) = self.files.lock().get(file) {
            return *known;
        }
        let found = self.excluded_paths.trace(&file.path).allowed().ok().and_then(|_| fs::metadata(&file.path).ok());
        let status = DependencyStatus {
            is_stale: found.as_ref().map(|found| Fingerprint::of(&file.path, found)) != file.fingerprint,
            has_weak_fingerprint: file.fingerprint.is_some_and(Fingerprint::is_weak),
            has_local_files: true,
            has_source_files: false,
            newest: found.as_ref().map(Timestamp::modified),
        };
        self.files.lock().insert(file.clone(), status);
        status
    }

    fn check_group(&self, group: &Object) -> Result<DependencyStatus> {
        if let Some(known) = self.groups.lock().get(group) {
            return Ok(*known);
        }
        let lost = DependencyStatus { is_stale: true, ..DependencyStatus::default() };
        let status = Dependencies::load_group(group, self.store)?.map_or(lost, |loaded| self.check_list(&loaded));
        self.groups.lock().insert(*group, status);
        Ok(status)
    }
}
