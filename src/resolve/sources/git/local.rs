//! A repository on this machine: who may read it, and the files that change when a revision moves.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::{ExcludedPaths, FileDependency, FileIdentity, open_regular};

use super::program::Git;
use crate::local::{Access, PermissionMask};
use crate::resolve::member::path::contained;

const NOT_THE_TOP: &str = "it is not the top of a git repository; give that, and a directory in it as `?dir=`";

/// The variables by which a `pre-receive` hook sees the objects of a push that is not yet accepted.
const QUARANTINE_VARIABLES: [&str; 4] =
    ["GIT_QUARANTINE_PATH", "GIT_OBJECT_DIRECTORY", "GIT_ALTERNATE_OBJECT_DIRECTORIES", "GIT_SHALLOW_FILE"];

pub struct LocalRepository {
    pub git: Git,
    /// The git directory with this work tree's `HEAD`. It differs from `common` only in a linked work tree.
    own: PathBuf,
    /// The git directory with the objects and the shared refs.
    common: PathBuf,
}

impl LocalRepository {
    pub fn open(mut git: Git, excluded_paths: &ExcludedPaths) -> Result<Self> {
        let route = excluded_paths.trace(&git.directory);
        route.allowed().and_then(std::fs::metadata).map_err(Error::unreadable)?;
        git.directory = route.target;
        let printed = git.output(&["rev-parse", "--git-dir", "--git-common-dir"]).map_err(|error| {
            match error.message().contains("not a git repository") {
                true => error.reworded(NOT_THE_TOP),
                false => error,
            }
        })?;
        let mut paths = printed.split(|&byte| byte == b'\n').map(|line| git.directory.join(OsStr::from_bytes(line)));
        let [own, common]: [PathBuf; 2] = [(); 2].map(|()| paths.next().unwrap_or_default().components().collect());
        // git searches upwards, so any directory inside a checkout would stand for the whole of it.
        // `GIT_CEILING_DIRECTORIES` could stop that, but cannot hold a path with a colon.
        let dot_git = git.directory.join(".git");
        if !is_same_file(&own, &git.directory) && !is_same_file(&own, &dot_git) && !dot_git.is_file() {
            return Err(Error::unavailable(NOT_THE_TOP));
        }
        git.variables = quarantine(&common);
        Ok(Self { git, own, common })
    }

    /// The ids of the objects for which the user's own git would show something else, by a replace ref or a graft.
    pub fn replaced(&self) -> Result<HashSet<Box<[u8]>>> {
        let mut lines = self.git.output(&["for-each-ref", "--format=%(refname:lstrip=2)", "refs/replace/"])?;
        if let Ok((mut grafts, _)) = open_regular(&self.common.join("info/grafts")) {
            grafts.read_to_end(&mut lines).map_err(Error::unreadable)?;
        }
        let ids = lines.split(|&byte| byte == b'\n').filter_map(|line| line.split(u8::is_ascii_whitespace).next());
        Ok(ids.filter(|id| id.first().is_some_and(u8::is_ascii_hexdigit)).map(Box::from).collect())
    }

    /// Whether every user may read the repository's commits.
    pub fn is_public(&self, excluded_paths: &ExcludedPaths) -> bool {
        let permission_mask = PermissionMask::new(excluded_paths);
        let is_open = |path: &PathBuf| permission_mask.narrow(Access::ours(0o444), path).mode & 0o044 == 0o044;
        [self.own.join("HEAD"), self.common.join("objects/pack")].iter().all(is_open)
    }

    /// The files in which git looks for `rev`, each with its fingerprint. `None` if `rev` does not start with the name
    /// of a ref or a commit, so that no file shows when it moves.
    pub fn dependencies(&self, rev: &str, excluded_paths: &ExcludedPaths) -> Option<Vec<FileDependency>> {
        let name = rev.split(['^', '~']).next().filter(|name| !name.contains([':', '{']) && *name != "@")?;
        let name = name.strip_prefix("main-worktree/").unwrap_or(name);
        contained(name.as_bytes()).ok()?;
        let places = ["", "refs/", "refs/tags/", "refs/heads/", "refs/remotes/"].map(|place| format!("{place}{name}"));
        let others = [format!("refs/remotes/{name}/HEAD"), "packed-refs".into(), "reftable/tables.list".into()];
        let shared = places.iter().chain(&others).map(|file| self.common.join(file));
        let own = [name, &format!("refs/{name}"), "reftable/tables.list"].map(|file| self.own.join(file));
        let mut paths: Vec<PathBuf> = shared.chain(own).collect();
        let mut dependencies: Vec<FileDependency> = Vec::new();
        while let Some(path) = paths.pop() {
            if dependencies.iter().all(|known| known.path != path) && excluded_paths.trace(&path).allowed().is_ok() {
                dependencies.push(FileDependency::take(&path));
                paths.extend(symbolic_target(&path).map(|target| self.common.join(target)));
            }
        }
        Some(dependencies)
    }
}

/// The [`QUARANTINE_VARIABLES`] that are set, if the push that they are about goes to the git directory `common`.
fn quarantine(common: &Path) -> Vec<(&'static str, OsString)> {
    let incoming = std::env::var_os("GIT_QUARANTINE_PATH").map(PathBuf::from);
    // A daemon that a hook started outlives the quarantine.
    match incoming.as_deref().filter(|incoming| incoming.is_dir()).and_then(Path::parent) {
        Some(objects) if is_same_file(objects, &common.join("objects")) => {
            QUARANTINE_VARIABLES.iter().filter_map(|&name| Some((name, std::env::var_os(name)?))).collect()
        }
        _ => Vec::new(),
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| std::fs::metadata(path).ok().map(|found| FileIdentity::of(&found));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// The branch that a file such as `HEAD` names.
fn symbolic_target(path: &Path) -> Option<PathBuf> {
    let mut text = Vec::new();
    open_regular(path).ok()?.0.take(4096).read_to_end(&mut text).ok()?;
    Some(OsStr::from_bytes(&contained(text.strip_prefix(b"ref:")?.trim_ascii()).ok()?).into())
}
