//! A file that a result was made from.

use std::fs;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;

/// A path that a result was made from, and its fingerprint at that time.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileDependency {
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    /// `None` if nothing was there, which a result can depend on too.
    pub fingerprint: Option<Fingerprint>,
}

impl FileDependency {
    /// Fingerprints `path` as it is now. Call this before reading it.
    pub fn take(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        let fingerprint = fs::metadata(&path).ok().map(|found| Fingerprint::trusted(&path, &found));
        Self { path, fingerprint }
    }

    /// Whether the path has the same fingerprint now.
    pub fn still_holds(&self) -> bool {
        self.fingerprint == Fingerprint::at(&self.path)
    }
}

/// Serializes a path as bytes, since serde's own form refuses names that are not UTF-8.
pub mod path_bytes {
    use std::ffi::OsString;
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(path.as_os_str().as_bytes())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
        Vec::deserialize(deserializer).map(|bytes| OsString::from_vec(bytes).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn same_size_edits_in_quick_succession_are_all_seen() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("a");
        for round in 0..50u8 {
            let dependency = FileDependency::take(&path);
            assert!(dependency.still_holds());
            fs::write(&path, [round]).unwrap();
            assert!(!dependency.still_holds());
        }
    }
}
