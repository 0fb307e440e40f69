//! Chooses members among files and links that are not on disk, as the directory source would if they were.

use collectionfs_common::error::Result;
use collectionfs_common::limits::Limits;
use collectionfs_common::text::show;

use super::resolver::Listing;
use crate::resolve::member::budget::ListBudget;
use crate::resolve::member::linked::{Destination, LinkedFiles, PathNode};
use crate::resolve::member::path::{Name, last_part};

/// A walk over the files of an archive or a git revision, which follows their symbolic links.
pub struct LinkWalk<'a, T> {
    files: &'a LinkedFiles<T>,
    /// What the source is called in a message, such as "the archive".
    source: &'static str,
    /// The directories that lead to the link being followed, to cut loops.
    ancestors: Vec<Vec<u8>>,
    /// How many files were reached through links to directories. It is bounded, since such links can multiply a few
    /// files without end, even files that are not selected.
    seen_through_links: usize,
    /// Bounds the names in `found` that lead through such links.
    budget: ListBudget,
    /// Each name that the options admit, with its file or the reason why it must be skipped.
    pub found: Vec<(Name, Result<&'a T, String>)>,
}

impl<'a, T> LinkWalk<'a, T> {
    pub fn new(files: &'a LinkedFiles<T>, source: &'static str, limits: &Limits) -> Self {
        let budget = ListBudget::for_links(limits);
        Self { files, source, ancestors: Vec::new(), seen_through_links: 0, budget, found: Vec::new() }
    }

    /// Walks what is below a [`Destination::Directory`], and gives it names that start with `prefix`.
    pub fn directory(&mut self, directory: &[u8], prefix: &[u8], listing: &mut Listing<'_>) -> Result<()> {
        for (path, node) in self.files.below(directory) {
            if !prefix.is_empty() {
                self.seen_through_links += 1;
                listing.request.scan.limits.check_candidates(self.seen_through_links)?;
            }
            let name = [prefix, &path[directory.len()..]].concat();
            let is_in_ancestor = |above: &Vec<u8>| above.len() > directory.len() && path.starts_with(above);
            if name.contains(&b'/') && !descends(listing) {
                listing.unmatched.has_subdirectory = true;
            } else if !self.ancestors.iter().any(is_in_ancestor) {
                match node {
                    PathNode::File(file) => self.take(&name, Ok(file), listing)?,
                    PathNode::Link(target) => self.link(directory.len(), path, target, &name, listing)?,
                }
            }
        }
        Ok(())
    }

    /// Follows the link at `path`, whose first `start` bytes are the directory being walked.
    pub fn link(
        &mut self,
        start: usize,
        path: &[u8],
        target: &[u8],
        name: &[u8],
        listing: &mut Listing<'_>,
    ) -> Result<()> {
        let parent = &path[..path.len() - last_part(path).len()];
        let destination = match target {
            [] => Destination::Nowhere,
            [b'/', ..] => Destination::Outside,
            _ => self.files.follow(&[parent, target].concat()),
        };
        let directory = match destination {
            Destination::File(file) => return self.take(name, Ok(file), listing),
            Destination::Nowhere => return self.take(name, Err("it is a dangling link".into()), listing),
            Destination::Outside => {
                return self.take(name, Err(format!("it is a link that leaves {}", self.source)), listing);
            }
            Destination::Directory(directory) => directory,
        };
        listing.unmatched.has_subdirectory |= !descends(listing);
        if !descends(listing) || listing.excludes_part_of(name)? {
            return Ok(());
        }
        let depth = name.iter().filter(|&&byte| byte == b'/').count();
        listing.request.scan.limits.check_directory_depth(depth).map_err(|error| error.at(show(name)))?;
        let before = self.ancestors.len();
        let ends = (start..=parent.len()).filter(|&end| end == start || parent[end - 1] == b'/');
        self.ancestors.extend(ends.map(|end| parent[..end].to_vec()));
        if self.ancestors.contains(&directory) {
            self.record(name, Err("it leads back to a directory above it".into()))?;
        } else {
            self.directory(&directory, &[name, b"/"].concat(), listing)?;
        }
        self.ancestors.truncate(before);
        Ok(())
    }

    /// Adds a file, or the reason to skip it, to `found` if the options admit its name.
    pub fn take(&mut self, name: &[u8], file: Result<&'a T, String>, listing: &mut Listing<'_>) -> Result<()> {
        if listing.admits(if listing.unmatched.sees_paths { name } else { last_part(name) }, name)? {
            self.record(name, file)?;
        }
        Ok(())
    }

    fn record(&mut self, name: &[u8], file: Result<&'a T, String>) -> Result<()> {
        if !self.ancestors.is_empty() {
            // The listing keeps a copy of the name, and a skipped file's message has another.
            self.budget.spend(3 * name.len())?;
        }
        self.found.push((name.into(), file));
        Ok(())
    }
}

/// Whether subdirectories are entered. In an archive they always are, whatever `recurse` says.
fn descends(listing: &Listing<'_>) -> bool {
    listing.unmatched.sees_paths || listing.request.options().recurse
}
