//! Fetches what a partial clone lacks in a few requests. Left to itself, git would connect once for each object.

use std::collections::HashSet;

use collectionfs_common::error::Result;

use super::blobs::BlobId;
use super::program::{Git, fetch_failure};

/// One commit of a repository that may be a partial clone. In any other repository, the methods do nothing.
pub struct PartialClone<'a> {
    git: &'a Git,
    commit: &'a str,
    /// The remotes that have promised the missing objects.
    promisors: Vec<String>,
}

impl<'a> PartialClone<'a> {
    pub fn new(git: &'a Git, commit: &'a str) -> Result<Self> {
        let mut promisors = Vec::new();
        if !git.is_mirror && !std::env::var("GIT_NO_LAZY_FETCH").is_ok_and(|value| is_true(&value)) {
            git.records(&["config", "--list", "-z"], 0, |setting| {
                let remote = str::from_utf8(setting).ok().and_then(promisor).map(str::to_owned);
                promisors.extend(remote.filter(|remote| !promisors.contains(remote)));
                Ok(())
            })?;
        }
        Ok(Self { git, commit, promisors })
    }

    /// Fetches the commit's missing trees. Each comes with all the trees below it.
    pub fn fetch_trees(&self) -> Result<()> {
        self.fetch_missing("--filter=blob:none", |_| true)
    }

    /// Fetches those of the commit's blobs that are `wanted` and missing.
    pub fn fetch_blobs(&self, wanted: &[&BlobId]) -> Result<()> {
        if wanted.is_empty() || self.promisors.is_empty() {
            return Ok(());
        }
        let wanted: HashSet<&[u8]> = wanted.iter().map(|id| id.as_bytes()).collect();
        self.fetch_missing("--no-filter", |id| wanted.contains(id))
    }

    /// Asks each promisor in turn for the wanted objects that pass `filter` and are still missing.
    fn fetch_missing(&self, filter: &str, is_wanted: impl Fn(&[u8]) -> bool) -> Result<()> {
        let mut fetched = Ok(());
        for remote in &self.promisors {
            let mut missing = Vec::new();
            let list = ["rev-list", "--objects", "--no-walk", "--no-object-names", "--missing=print", filter];
            self.git.records(&[&list[..], &[self.commit, "--"]].concat(), b'\n', |line| {
                if let Some(id) = line.strip_prefix(b"?").filter(|id| is_wanted(id)) {
                    missing.extend(id.iter().chain(b"\n"));
                }
                Ok(())
            })?;
            if missing.is_empty() {
                return Ok(());
            }
            // A negotiation would tell the server that we have the commit, and it would then send none of its objects.
            let fetch = ["-c", "fetch.negotiationAlgorithm=noop", "fetch", "--quiet", "--filter=blob:none", "--stdin"];
            let alone = ["--no-tags", "--no-auto-gc", "--no-recurse-submodules", "--no-write-fetch-head"];
            fetched = self.git.feed(&[&fetch[..], &alone, &["--end-of-options", remote]].concat(), &missing);
            if fetched.is_ok() {
                break;
            }
        }
        fetched.map_err(|error| fetch_failure(&error, None).at("cannot fetch what this partial clone lacks"))
    }
}

/// The remote that one record of `git config --list -z` makes a promisor.
fn promisor(setting: &str) -> Option<&str> {
    match setting.split_once('\n').unwrap_or((setting, "true")) {
        ("extensions.partialclone", remote) => Some(remote),
        (key, value) => key.strip_prefix("remote.")?.strip_suffix(".promisor").filter(|_| is_true(value)),
    }
}

fn is_true(value: &str) -> bool {
    !["", "0", "false", "no", "off"].iter().any(|word| value.eq_ignore_ascii_case(word))
}
