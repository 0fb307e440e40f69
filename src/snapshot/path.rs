//! Paths in a collection, as bytes. The top directory's is empty.

pub use crate::resolve::{INFO, NAME_MAX};

/// The directory and the file name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.into() } else { [directory, b"/", name].concat() }
}

/// The directories above a path, nearest first, without the top.
pub fn directories_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(split(path).0), |path| Some(split(path).0)).take_while(|path| !path.is_empty())
}

/// The first part of a path.
pub fn top_of(path: &[u8]) -> &[u8] {
    path.split(|&byte| byte == b'/').next().unwrap_or_default()
}

/// The rest of `path`, if it is below `directory`.
pub fn below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    if directory.is_empty() { Some(path) } else { path.strip_prefix(directory)?.strip_prefix(b"/") }
}

/// In bytewise order, the paths below a directory lie from the first of these up to the second.
pub fn bounds_below(directory: &[u8]) -> [Vec<u8>; 2] {
    [b'/', b'/' + 1].map(|byte| [directory, &[byte]].concat())
}

/// Whether a member can have this path.
pub fn is_member_path(path: &[u8]) -> bool {
    let is_name = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && name.len() <= NAME_MAX && !name.contains(&0);
    top_of(path) != INFO && path.split(|&byte| byte == b'/').all(is_name)
}
