//! Follows paths one step at a time, so that they never enter the mount or the store.
//!
//! A capture that read from its own mount would wait for itself, and one that read its own store
//! would grow for ever.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;

use super::daemon_threads::is_own_mount_or_store;

/// The kernel's own bound on the links in one path.
const MAX_LINKS: u32 = 40;

/// The directories that are never entered, as canonical paths. On a thread that has joined
/// [`DaemonThreads`](super::DaemonThreads), the daemon's own mount and store are excluded too, even where they have
/// been moved or bound to another path.
#[derive(Clone, Debug, Default)]
pub struct ExcludedPaths {
    pub closed: Vec<PathBuf>,
}

/// How a path resolves.
#[derive(Clone, Debug)]
pub struct Route {
    /// Each directory entry that was consulted, with a canonical parent. A change to any may
    /// lead the path elsewhere.
    pub steps: Vec<PathBuf>,
    /// The canonical path, or as much of it as exists followed by the rest as written.
    pub target: PathBuf,
    /// The path leads into an excluded directory.
    pub excluded: bool,
}

impl Route {
    /// The canonical path, unless it must not be opened.
    pub fn allowed(&self) -> io::Result<&Path> {
        match self.excluded {
            true => Err(io::Error::other("it lies inside the mount point or the store")),
            false => Ok(&self.target),
        }
    }
}

impl ExcludedPaths {
    /// Whether this very path is excluded. Paths below an excluded one are not recognised: use [`ExcludedPaths::trace`]
    /// for those.
    pub fn is_excluded(&self, canonical: &Path) -> bool {
        self.closed.iter().any(|closed| closed == canonical) || is_own_mount_or_store(canonical)
    }

    /// Resolves an absolute path.
    pub fn trace(&self, path: &Path) -> Route {
        let root = Route { steps: Vec::new(), target: PathBuf::from("/"), excluded: false };
        self.extend(root, path)
    }

    /// Follows `path` on from where `route` ends.
    fn extend(&self, mut route: Route, path: &Path) -> Route {
        let mut pending: Vec<OsString> = Vec::new();
        push_components(&mut pending, path);
        let mut links = 0;
        while let Some(name) = pending.pop() {
            if name == ".." {
                route.target.pop();
                // The ancestors are checked from the top down, so that nothing below an excluded directory is touched.
                let above: Vec<&Path> = route.target.ancestors().collect();
                route.excluded = route.excluded && above.into_iter().rev().any(|above| self.is_excluded(above));
                continue;
            }
            route.target.push(name);
            route.excluded = route.excluded || self.is_excluded(&route.target);
            if route.excluded {
                continue;
            }
            route.steps.push(route.target.clone());
            if links < MAX_LINKS
                && let Ok(link) = fs::read_link(&route.target)
            {
                links += 1;
                route.target.pop();
                if link.is_absolute() {
                    route.target = PathBuf::from("/");
                }
                push_components(&mut pending, &link);
            }
        }
        route
    }
}

fn push_components(pending: &mut Vec<OsString>, path: &Path) {
    let named = |part: &Component| matches!(part, Component::Normal(_) | Component::ParentDir);
    let parts = path.components().rev().filter(named);
    pending.extend(parts.map(|part| part.as_os_str().to_owned()));
}

/// Traces many paths, resolving each parent directory once. Make a new one for each scan.
pub struct Tracer {
    excluded_paths: ExcludedPaths,
    parents: Mutex<HashMap<PathBuf, Arc<Route>>>,
}

impl Tracer {
    pub fn new(excluded_paths: &ExcludedPaths) -> Self {
        Self { excluded_paths: excluded_paths.clone(), parents: Mutex::default() }
    }

    /// The route to the parent, which is shared, and the rest of the route from there.
    pub fn trace(&self, path: &Path) -> (Arc<Route>, Route) {
        let (parent, name) = match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => (parent, Path::new(name)),
            _ => (Path::new("/"), path),
        };
        let known = self.parents.lock().get(parent).cloned();
        let above = known.unwrap_or_else(|| {
            let route = Arc::new(self.excluded_paths.trace(parent));
            self.parents.lock().insert(parent.into(), route.clone());
            route
        });
        let start = Route { steps: Vec::new(), target: above.target.clone(), excluded: above.excluded };
        (above, self.excluded_paths.extend(start, name))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_up_to_an_excluded_directory() {
        let directory = tempfile::tempdir().unwrap();
        let top = directory.path().canonicalize().unwrap();
        fs::create_dir_all(top.join("open/inner")).unwrap();
        symlink("open/inner", top.join("near")).unwrap();
        symlink(top.join("closed/x"), top.join("far")).unwrap();
        symlink("loop", top.join("loop")).unwrap();
        let excluded_paths = ExcludedPaths { closed: vec![top.join("closed")] };

        let near = excluded_paths.trace(&top.join("near/../file"));
        assert_eq!(near.allowed().unwrap(), top.join("open/file"));
        assert!(near.steps.contains(&top.join("near")));
        assert!(excluded_paths.trace(&top.join("far")).excluded);
        assert!(Tracer::new(&excluded_paths).trace(&top.join("far/y")).1.excluded);
        assert!(!excluded_paths.trace(&top.join("loop")).excluded);
    }
}
