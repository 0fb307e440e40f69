//! A temporary copy of a remote repository, which each scan brings up to date.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use parking_lot::Mutex;
use url::Url;

use super::program::{Git, fetch_failure, is_turned_away, secret_of};

/// The ref of the last commit that was fetched by itself. Keeping it lets the next fetch bring only the difference.
const FETCHED: &str = "refs/collectionfs/fetched";

/// One collection's copy of its remote repository, made at the first fetch.
#[derive(Default)]
pub struct Mirror(Mutex<Option<ScratchDirectory>>);

/// A temporary directory. A shell removes it when our pipe to that shell closes, even if this process is killed.
struct ScratchDirectory {
    path: PathBuf,
    remover: Child,
}

impl ScratchDirectory {
    fn new() -> Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("collectionfs-git-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir();
        let directory = directory.cannot("make a directory in", &std::env::temp_dir())?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", r#"trap '' HUP INT TERM; read -r line; rm -rf -- "$0""#]).arg(directory.path());
        shell.current_dir("/").process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { remover: shell.spawn().cannot("run", Path::new("/bin/sh"))?, path: directory.keep() })
    }
}

impl Drop for ScratchDirectory {
    fn drop(&mut self) {
        // `wait` closes the shell's pipe first.
        let _ = self.remover.wait();
    }
}

impl Mirror {
    /// Fetches `rev`. Gives the copy, and what the revision is called there.
    pub fn fetch(&self, url: &Url, rev: &str, timeout: Duration) -> Result<(Git, String)> {
        let mut scratch = self.0.lock();
        let top = match &*scratch {
            Some(scratch) => &scratch.path,
            None => &scratch.insert(ScratchDirectory::new()?).path,
        };
        let remote = url.as_str().trim_start_matches("git+");
        if rev.contains("@{") {
            let reason = "`@{...}` in `rev` needs a reflog or an upstream, which only a local repository has";
            return Err(Error::unavailable(reason));
        }
        let copy_in = |format: &str| -> Result<Git> {
            let git = Git { directory: top.join(format), is_mirror: true, timeout, variables: Vec::new() };
            if !git.directory.exists() {
                git.output(&["init", "--quiet", "--bare", "--template=", &format!("--object-format={format}")])?;
            }
            Ok(git)
        };
        let format = if top.join("sha256").exists() { "sha256" } else { "sha1" };
        let mut git = copy_in(format)?;
        let mut fetched = fetch_into(&git, remote, rev);
        // How git words a clash of hash functions depends on the protocol, so the server is asked which one it uses.
        if fetched.as_ref().is_err_and(|error| !is_turned_away(error))
            && let Some(other) = object_format(&git, remote).filter(|&theirs| theirs != format)
        {
            git = copy_in(other)?;
            fetched = fetch_into(&git, remote, rev);
        }
        fetched.map(|rev| (git, rev)).map_err(|error| fetch_failure(&error, secret_of(url)))
    }
}

/// The hash function of a remote repository, by the length of its ids. `None` if it shows none.
fn object_format(git: &Git, remote: &str) -> Option<&'static str> {
    let refs = git.output(&["ls-remote", "--end-of-options", remote]).ok()?;
    Some(if refs.iter().position(|&byte| byte == b'\t')? == 64 { "sha256" } else { "sha1" })
}

/// Fetches as little as will resolve `rev`, and returns what the revision is called in the copy.
fn fetch_into(git: &Git, remote: &str, rev: &str) -> Result<String> {
    let fetch = |options: &[&str], refspecs: &[&str]| {
        let always =
            ["fetch", "--quiet", "--no-tags", "--no-auto-gc", "--no-recurse-submodules", "--no-write-fetch-head"];
        // Without `--update-shallow`, git skips the refs of a server that is itself shallow, and still succeeds.
        git.output(&[&always, options, &["--update-shallow", "--end-of-options", remote], refspecs].concat())
    };
    if !rev.contains([':', '^', '~', '*', '{', ' ']) {
        match fetch(&["--depth=1"], &[&format!("+{rev}:{FETCHED}")]) {
            Ok(_) => return Ok(FETCHED.into()),
            // These say that the server is there, but will not give this commit alone.
            Err(error)
                if ["remote ref", "not our ref", "unadvertised", "shallow"]
                    .iter()
                    .any(|words| error.message().contains(words)) => {}
            Err(error) => return Err(error),
        }
    }
    // Only the whole history can tell what `v1~2` or the start of an id means, on whatever ref it is.
    let is_shallow = git.directory.join("shallow").exists();
    fetch(if is_shallow { &["--prune", "--unshallow"] } else { &["--prune"] }, &["+refs/*:refs/*"])?;
    // The copy's own `HEAD` says nothing of the server's.
    let after_head = rev.strip_prefix("HEAD").or_else(|| rev.strip_prefix('@'));
    match after_head.filter(|rest| rest.is_empty() || rest.starts_with(['^', '~'])) {
        Some(rest) => fetch(&[], &[&format!("+HEAD:{FETCHED}")]).map(|_| format!("{FETCHED}{rest}")),
        None => Ok(rev.into()),
    }
}
