//! Files and symbolic links by path, as an archive or a git revision holds them.

use std::collections::BTreeMap;
use std::ops::Bound;

use collectionfs_common::error::{Error, Result};

use super::path::Name;

/// Linux's own limits on the links in one path, and on the text of one.
const MAX_LINKS: usize = 40;
pub const MAX_LINK_LEN: u64 = 4096;

pub enum PathNode<T> {
    File(T),
    Link(Box<[u8]>),
}

/// Where a path leads.
pub enum Destination<'a, T> {
    File(&'a T),
    /// A directory, by its path with no links and with a `/` after each part.
    Directory(Vec<u8>),
    Nowhere,
    Outside,
}

/// Files and links by path. Directories are implied: one exists if anything is below it.
pub struct LinkedFiles<T>(pub BTreeMap<Name, PathNode<T>>);

impl<T> LinkedFiles<T> {
    /// Follows a path as the kernel would if the files were unpacked.
    pub fn follow(&self, path: &[u8]) -> Destination<'_, T> {
        let mut ahead: Vec<&[u8]> = path.rsplit(|&byte| byte == b'/').collect();
        let (mut reached, mut links) = (Vec::new(), 0);
        while let Some(part) = ahead.pop() {
            let directory = reached.len();
            match part {
                b"" | b"." => continue,
                b".." if reached.pop().is_none() => return Destination::Outside,
                b".." => {
                    reached.truncate(reached.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
                    continue;
                }
                _ => reached.extend_from_slice(part),
            }
            match self.0.get(&reached[..]) {
                Some(PathNode::File(file)) if ahead.is_empty() => return Destination::File(file),
                Some(PathNode::Link(target)) if target.starts_with(b"/") => return Destination::Outside,
                Some(PathNode::Link(target)) if links < MAX_LINKS && !target.is_empty() => {
                    links += 1;
                    reached.truncate(directory);
                    ahead.extend(target.rsplit(|&byte| byte == b'/'));
                }
                Some(PathNode::Link(_)) => return Destination::Nowhere,
                _ => {
                    reached.push(b'/');
                    if self.below(&reached).next().is_none() {
                        return Destination::Nowhere;
                    }
                }
            }
        }
        Destination::Directory(reached)
    }

    /// The file that a path leads to, if it leads to one.
    pub fn file(&self, path: &[u8]) -> Result<Option<&T>> {
        match self.follow(path) {
            Destination::File(file) => Ok(Some(file)),
            Destination::Nowhere => Ok(None),
            Destination::Directory(_) => Err(Error::unavailable("it is a directory")),
            Destination::Outside => Err(Error::unavailable("it is a link that leads out of its source")),
        }
    }

    /// All that is below a [`Destination::Directory`], at any depth and in order.
    pub fn below<'a, 'b>(
        &'a self,
        directory: &'b [u8],
    ) -> impl Iterator<Item = (&'a Name, &'a PathNode<T>)> + use<'a, 'b, T> {
        let from = self.0.range::<[u8], _>((Bound::Included(directory), Bound::Unbounded));
        from.take_while(move |(path, _)| path.starts_with(directory))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_where_the_kernel_would_take_it() {
        let links = [("l", "a/b"), ("a/up", ".."), ("a/out", "../.."), ("root", "/a"), ("loop", "loop"), ("e", "")];
        let links = links.map(|(path, target)| (path, PathNode::Link(target.as_bytes().into())));
        let files = ["a/b/f", "a/g"].map(|path| (path, PathNode::File(path)));
        let tree =
            LinkedFiles(links.into_iter().chain(files).map(|(path, node)| (path.as_bytes().into(), node)).collect());
        for (path, expected) in [
            ("l/f", "a/b/f"),
            ("l/../g", "a/g"),
            ("a/up/l/.", "a/b/"),
            ("a/up", ""),
            ("a/out/a", "outside"),
            ("root/g", "outside"),
            ("loop", "nowhere"),
            ("e", "nowhere"),
            ("a/g/", "nowhere"),
            ("gone/../a/g", "nowhere"),
        ] {
            let found = match tree.follow(path.as_bytes()) {
                Destination::File(file) => (*file).to_owned(),
                Destination::Directory(directory) => String::from_utf8(directory).unwrap(),
                Destination::Nowhere => "nowhere".into(),
                Destination::Outside => "outside".into(),
            };
            assert_eq!(found, expected, "{path}");
        }
    }
}
