//! Scopes: the part of a source that may have changed.

use std::collections::BTreeSet;

use crate::resolve::Name;
use crate::snapshot::path::directories_above;

#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    Everything,
    /// These paths of a directory source, and what is below them.
    Paths(BTreeSet<Name>),
}

impl Default for Scope {
    fn default() -> Self {
        Self::Paths(BTreeSet::new())
    }
}

impl Scope {
    /// Past this many paths, a scan of everything is as quick, and needs no memory.
    const MAX_PATHS: usize = 50_000;

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Paths(paths) if paths.is_empty())
    }

    /// Adds a path. The empty path is the top directory, and so means everything.
    pub fn add(&mut self, path: Name) {
        match self {
            Self::Paths(paths) if !path.is_empty() && paths.len() < Self::MAX_PATHS => _ = paths.insert(path),
            _ => *self = Self::Everything,
        }
    }

    pub fn merge(&mut self, other: Self) {
        match other {
            Self::Everything => *self = other,
            Self::Paths(paths) => paths.into_iter().for_each(|path| self.add(path)),
        }
    }

    pub fn covers(&self, path: &[u8]) -> bool {
        match self {
            Self::Everything => true,
            Self::Paths(paths) => paths.contains(path) || directories_above(path).any(|above| paths.contains(above)),
        }
    }

    /// Widens the scope until each path is in a directory that `was_read`, and drops paths that are below others.
    pub(super) fn fitted(self, was_read: impl Fn(&[u8]) -> bool) -> Self {
        let Self::Paths(paths) = self else { return self };
        let widen = |path: &Name| {
            directories_above(path).take_while(|above| !was_read(above)).last().map_or_else(|| path.clone(), Name::from)
        };
        let widened: BTreeSet<Name> = paths.iter().map(widen).collect();
        let topmost = widened.iter().filter(|path| !directories_above(path).any(|above| widened.contains(above)));
        Self::Paths(topmost.cloned().collect())
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Everything => f.write_str("everything"),
            Self::Paths(paths) => match paths.first().filter(|_| paths.len() == 1) {
                Some(only) => f.write_str(&collectionfs_common::text::show(only)),
                None => write!(f, "{} paths", paths.len()),
            },
        }
    }
}
