//! The content of Git LFS pointers, as the user's own `git lfs` gives it.

use std::io::{self, Read};

use collectionfs_common::error::{Error, Result};
use sha2::{Digest, Sha256};
use url::Url;

use super::program::{Git, fetch_failure, secret_of};
use crate::resolve::fetch::spool::{Spool, Window};

/// Settings that win over the user's own.
const SETTINGS: [&str; 4] = [
    // Each of these three can make `git lfs` print the pointer in place of its content, and still succeed.
    "lfs.fetchinclude=",
    "lfs.fetchexclude=",
    "lfs.skipdownloaderrors=false",
    // `git lfs` would install its hooks in the repository, which is only being read.
    "core.hooksPath=/dev/null",
];

/// Gets the LFS objects of one commit.
pub struct Lfs {
    git: Git,
    /// The repository that a mirror was fetched from. A local repository knows its own remotes.
    remote: Option<Url>,
    min_free: u64,
}

impl Lfs {
    pub fn new(git: &Git, repository: &Url, commit: &str, min_free: u64) -> Result<Self> {
        git.output(&["lfs", "version"]).map_err(|error| match error.message().contains("is not a git command") {
            true => error.reworded("`lfs=yes` needs `git lfs`; install git-lfs"),
            false => error,
        })?;
        if git.is_mirror {
            // With no work tree, `git lfs` reads `.lfsconfig` from `HEAD`.
            git.output(&["update-ref", "--no-deref", "HEAD", commit])?;
        }
        let mut git = git.clone();
        git.variables.push(("GIT_LFS_SKIP_SMUDGE", "0".into()));
        Ok(Self { remote: git.is_mirror.then(|| repository.clone()), git, min_free })
    }

    /// The content of a pointer, which is fetched if the repository lacks it. `git lfs` checks what it downloads, but
    /// not what it finds on disk, so the hash is checked here.
    pub fn content(&self, pointer: &[u8]) -> Result<Window> {
        let (hash, size) = str::from_utf8(pointer)
            .ok()
            .and_then(expected_of)
            .ok_or_else(|| Error::unavailable("it is a Git LFS pointer with a bad `oid` or `size`"))?;
        let origin = self.remote.as_ref().map(|url| format!("remote.origin.url={}", &url.as_str()["git+".len()..]));
        let settings = SETTINGS.into_iter().chain(origin.as_deref()).flat_map(|setting| ["-c", setting]);
        let arguments: Vec<&str> = settings.chain(["lfs", "smudge"]).collect();
        let mut spool = Spool::new(self.min_free)?;
        let copy = |output: &mut dyn Read| {
            // One byte more than was promised is enough to fail the check.
            let mut output = output.take(size.map_or(u64::MAX, |size| size.saturating_add(1)));
            let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 64 << 10]);
            while let count @ 1.. = output.read(&mut buffer)? {
                hasher.update(&buffer[..count]);
                spool.append(&buffer[..count]).map_err(io::Error::other)?;
            }
            Ok(hasher.finalize())
        };
        let failure = |error| fetch_failure(&error, self.remote.as_ref().and_then(secret_of));
        let found = self.git.filter(&arguments, pointer, copy).map_err(failure)?;
        match found.iter().map(|byte| format!("{byte:02x}")).collect::<String>() == hash {
            true => Ok(spool.whole()),
            false => Err(Error::unavailable(format!(
                "`git lfs` gave bytes whose SHA-256 is not {hash}, as the pointer says it must be; run `git lfs fsck`"
            ))),
        }
    }
}

/// The SHA-256 and, if it is known, the size of a pointer's content. In a pointer that uses extensions, `oid` and `size`
/// describe what they made of the file, and the first extension's line has the hash of the file itself.
fn expected_of(pointer: &str) -> Option<(&str, Option<u64>)> {
    let value =
        |key: &str| pointer.lines().find(|line| line.starts_with(key))?.split_once(' ').map(|(_, it)| it.trim());
    let (hash, size) = match value("ext-") {
        Some(hash) => (hash, None),
        None => (value("oid ")?, Some(value("size ")?.parse().ok()?)),
    };
    let is_hash = |hash: &&str| hash.len() == 64 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    Some((hash.strip_prefix("sha256:").filter(is_hash)?, size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_gives_the_hash_of_the_file_itself() {
        let (file, stored) = ("a".repeat(64), "b".repeat(64));
        let end = format!("oid sha256:{stored}\r\nsize 12\r\n");
        assert_eq!(expected_of(&format!("version x\n{end}")), Some((&*stored, Some(12))));
        assert_eq!(expected_of(&format!("version x\next-0-zip sha256:{file}\n{end}")), Some((&*file, None)));
        assert_eq!(expected_of("version x\noid sha256:../x\nsize 12\n"), None);
    }
}
