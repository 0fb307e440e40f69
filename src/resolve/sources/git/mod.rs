//! The git source: a directory as it is in one revision, with no checkout.

mod blobs;
mod cat_file;
mod commit;
mod lfs;
mod local;
mod mirror;
mod partial;
mod program;
mod revision;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use collectionfs_common::uri::{file_path, show_url, spelled};
use parking_lot::Mutex;
use url::Url;

use self::blobs::{BlobId, Blobs, MAX_AHEAD_SIZE};
use self::commit::{CommitReader, GitFile, KnownBlobs};
use self::lfs::Lfs;
use self::local::LocalRepository;
use self::mirror::Mirror;
use self::partial::PartialClone;
use self::program::Git;
use self::revision::{GitRevision, GitUris, POINTER, SUBMODULE};
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::listing::walk::LinkWalk;
use crate::resolve::member::budget::ListBudget;
use crate::resolve::member::entry::Origin;
use crate::resolve::member::linked::{Destination, LinkedFiles, PathNode};

/// Lists the files of a directory in bytewise order of their paths.
pub fn list(request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    list_revision(request, listing).map_err(|error| error.at(show_url(request.url())))
}

fn list_revision(request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let (options, memory) = (request.options(), request.scan.memory.get::<Mutex<KnownBlobs>>());
    let rev = options.rev.as_deref().unwrap_or("HEAD");
    let Repository { git, name, replaced } = repository(rev, request, listing)?;
    let mut reader = CommitReader::new(&git, std::mem::take(&mut memory.lock()))?;
    let (commit, time) = reader.commit(&name)?.ok_or_else(|| unknown_revision(&git, rev, &reader.stderr_note()))?;
    for said in reader.warnings() {
        listing.warn(format!("`rev={rev}` may not be the commit that you mean; git said: {said}"));
    }
    let is_replaced = |id: &str| replaced.contains(id.as_bytes());
    listing.resolved.commit = Some(commit.to_string());
    // Any commit on the way to an ancestor may have been given other parents.
    let mut may_differ = is_replaced(&commit) || rev.contains(['~', '^']) && !replaced.is_empty();
    let (partial, budget) =
        (PartialClone::new(&git, &commit)?, ListBudget::new(&request.scan.limits, "its list of files"));
    let files = reader.files(&commit, &partial, budget, |id| may_differ |= is_replaced(id))?;
    if may_differ {
        listing.warn(format!("`{rev}` is served as it was committed; `git show` may differ, since it obeys the repository's replace refs and grafts"));
    }
    let directory = directory(&files, options.dir.as_deref().unwrap_or_default(), rev)?;

    let mut walk = LinkWalk::new(&files, "the repository", &request.scan.limits);
    walk.directory(&directory, b"", listing)?;
    let mut found = walk.found;
    found.sort_by(|a, b| a.0.cmp(&b.0));
    reader.learn_facts(found.iter().filter_map(|(_, file)| blob_of(file.as_ref().ok()?)), &partial)?;

    let uris = GitUris { repository: spelled(request.url()), rev: rev.into() };
    let (mut members, mut ahead, mut submodules) = (Vec::new(), Vec::new(), BTreeSet::new());
    let skip = |name: &[u8], reason: &str, listing: &mut Listing<'_>| {
        listing.skip(name, one_line(&uris.of(&[&directory, name].concat())), reason);
    };
    for (name, file) in found {
        let id = file.as_ref().ok().and_then(|file| blob_of(file));
        let facts = id.and_then(|id| reader.known.facts.get(id));
        match file {
            Err(reason) => skip(&name, &reason, listing),
            Ok(GitFile::Submodule) => _ = submodules.insert(name),
            Ok(_) if !options.lfs && facts.is_some_and(|facts| facts.is_pointer) => skip(&name, POINTER, listing),
            Ok(file) => {
                listing.add(&name)?;
                members.push(file.clone());
                // A blob that the previous scan listed is probably in the store, so it is not asked for ahead.
                let is_small = facts.is_some_and(|facts| facts.size <= MAX_AHEAD_SIZE);
                ahead.push(id.filter(|id| is_small && !reader.before.facts.contains_key(*id)).cloned());
            }
        }
    }
    // A submodule is a directory, so it is reported as skipped whatever `select` says.
    for (path, _) in files.below(&directory).filter(|(_, node)| matches!(node, PathNode::File(GitFile::Submodule))) {
        let name = &path[directory.len()..];
        if (options.recurse || !name.contains(&b'/')) && !listing.excludes_part_of(name)? {
            submodules.insert(name.into());
        }
    }
    submodules.iter().for_each(|name| skip(name, SUBMODULE, listing));
    *memory.lock() = reader.known;

    (listing.resolved.hierarchical, listing.resolved.is_sorted) = (true, true);
    let (blobs, public) = (Blobs::new(git.clone(), ahead), listing.resolved.public);
    let lfs = options.lfs.then(|| Lfs::new(&git, request.url(), &commit, request.scan.limits.min_free)).transpose()?;
    let revision = Arc::new(GitRevision { uris, files, blobs, lfs, time, public });
    listing.finish(move |member, name| {
        revision.file([&directory, &**name].concat().into(), &members[member], Some(member)).map(Origin::Other)
    });
    Ok(())
}

/// The repository to read.
struct Repository {
    git: Git,
    /// What `rev` is called in it.
    name: String,
    /// See [`LocalRepository::replaced`]. A clone leaves a server's replace refs behind, so a remote has none.
    replaced: HashSet<Box<[u8]>>,
}

fn repository(rev: &str, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<Repository> {
    let (scan, resolved) = (&request.scan, &mut listing.resolved);
    let timeout = scan.limits.command_timeout;
    let inner = Url::parse(request.url().as_str().trim_start_matches("git+")).ok();
    let Some(directory) = inner.as_ref().and_then(file_path) else {
        resolved.silent = true;
        let (git, name) = scan.memory.get::<Mirror>().fetch(request.url(), rev, timeout)?;
        return Ok(Repository { git, name, replaced: HashSet::new() });
    };
    let local = LocalRepository::open(
        Git { directory, is_mirror: false, timeout, variables: Vec::new() },
        &scan.excluded_paths,
    )?;
    let dependencies = local.dependencies(rev, &scan.excluded_paths);
    (resolved.silent, resolved.public) = (dependencies.is_none(), local.is_public(&scan.excluded_paths));
    resolved.dependencies = dependencies.unwrap_or_default();
    Ok(Repository { replaced: local.replaced()?, git: local.git, name: rev.into() })
}

fn blob_of(file: &GitFile) -> Option<&BlobId> {
    match file {
        GitFile::Blob { id, .. } => Some(id),
        GitFile::Submodule => None,
    }
}

/// The directory that the option `dir` leads to.
fn directory(files: &LinkedFiles<GitFile>, dir: &str, rev: &str) -> Result<Vec<u8>> {
    let reason = match files.follow(dir.trim_end_matches('/').as_bytes()) {
        Destination::Directory(directory) => return Ok(directory),
        Destination::File(GitFile::Submodule) => SUBMODULE,
        Destination::File(_) => "it is a file; give its directory, and choose it with `select`",
        Destination::Nowhere => "there is no such directory; give a path from the top of the repository",
        Destination::Outside => "it leads out of the repository",
    };
    Err(Error::unavailable(one_line(&format!("`dir={dir}` in `{rev}`: {reason}"))))
}

fn unknown_revision(git: &Git, rev: &str, said: &str) -> Error {
    let is_shallow = || git.output(&["rev-parse", "--is-shallow-repository"]).is_ok_and(|it| it.starts_with(b"true"));
    let fix = match rev {
        "HEAD" => "commit something, or name a branch with `rev`",
        _ if git.is_mirror => "`git ls-remote` lists its branches and tags",
        _ if is_shallow() => "this is a shallow clone, so run `git fetch --unshallow --tags`",
        _ => "check its spelling, or run `git fetch --tags`; a branch that was only fetched is `origin/NAME`",
    };
    Error::unavailable(format!("the revision `{}` names no commit in the repository; {fix}{said}", one_line(rev)))
}
