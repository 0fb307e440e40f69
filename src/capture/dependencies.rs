//! Checking dependencies, with one scan of each file however many members share it.

use std::collections::HashMap;
use std::path::PathBuf;

use collectionfs_common::files::{ExcludedPaths, FileDependency, Fingerprint};
use parking_lot::Mutex;

/// The fingerprint of each path, as it was when first asked for.
pub struct FingerprintCache<'a> {
    excluded_paths: &'a ExcludedPaths,
    seen: Mutex<HashMap<PathBuf, Option<Fingerprint>>>,
}

impl<'a> FingerprintCache<'a> {
    pub fn new(excluded_paths: &'a ExcludedPaths) -> Self {
        Self { excluded_paths, seen: Mutex::default() }
    }

    /// Whether each dependency's file still has its fingerprint. A path that leads inside the excluded paths counts as missing.
    pub fn all_hold(&self, dependencies: &[FileDependency]) -> bool {
        dependencies.iter().all(|dependency| {
            let known = self.seen.lock().get(&dependency.path).copied();
            let now = known.unwrap_or_else(|| {
                let now = self
                    .excluded_paths
                    .trace(&dependency.path)
                    .allowed()
                    .ok()
                    .and_then(|_| Fingerprint::at(&dependency.path));
                self.seen.lock().insert(dependency.path.clone(), now);
                now
            });
            now == dependency.fingerprint
        })
    }
}
