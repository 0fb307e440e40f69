//! Our mounts in the kernel's mount table. Each has its store in place of a device.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};
use crate::fs::fuse::SUBTYPE;
use crate::local::Fence;

#[derive(Clone, Debug, PartialEq)]
pub struct Mounted {
    pub point: PathBuf,
    /// The directory of the file system that is at `point`: `/`, unless this is a bind mount.
    pub root: PathBuf,
    pub store: PathBuf,
    pub owner: u32,
    /// Major and minor number. The minor one names the FUSE connection.
    pub device: (u32, u32),
}

/// Later mounts come later, and hide earlier ones at the same point.
pub fn all() -> Result<Vec<Mounted>> {
    let path = Path::new("/proc/self/mountinfo");
    Ok(std::fs::read(path).cannot("read", path)?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Resolves links without entering a mount of ours, so it works on one that is dead, or another user's.
pub fn canonical(path: &Path) -> Result<PathBuf> {
    let fence = Fence { closed: all()?.into_iter().map(|mount| mount.point).collect() };
    Ok(fence.trace(&std::path::absolute(path).cannot("find", path)?).target)
}

/// The mount that `path` is in, and the rest of the path.
pub fn locate(path: &Path) -> Result<Option<(Mounted, PathBuf)>> {
    let mounts = all()?;
    let target = canonical(path)?;
    let inside = mounts.into_iter().filter_map(|mount| {
        let rest = target.strip_prefix(&mount.point).ok()?.to_owned();
        Some((mount, rest))
    });
    Ok(inside.max_by_key(|(mount, _)| mount.point.as_os_str().len()))
}

/// The mount whose mount point `path` is.
pub fn at(path: &Path) -> Result<Option<Mounted>> {
    Ok(locate(path)?.filter(|(_, rest)| rest.as_os_str().is_empty()).map(|(mount, _)| mount))
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let (&[_, _, device, root, point, ..], &[_, kind, source, options]) = fields.split_at(dash) else { return None };
    if kind.strip_prefix(b"fuse.")? != SUBTYPE.as_bytes() {
        return None;
    }
    let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
    let owner = str::from_utf8(options).ok()?.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    let store = percent_encoding::percent_decode(&unescape(source)).collect();
    let path = |bytes: Vec<u8>| PathBuf::from(OsString::from_vec(bytes));
    let device = (major.parse().ok()?, minor.parse().ok()?);
    Some(Mounted {
        point: path(unescape(point)),
        root: path(unescape(root)),
        store: path(store),
        owner: owner.parse().ok()?,
        device,
    })
}

/// The kernel writes spaces and the like as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    bytes
}

/// A store's path as a mount's source, with nothing in it that mount options treat specially.
pub fn source_for(store: &Path) -> String {
    crate::uri::encode_path(store.as_os_str().as_encoded_bytes()).replace(',', "%2C")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_lines_are_read() {
        let ours = br"61 25 0:52 /a /my\040mount ro shared:7 - fuse.collectionfs /s%2C%20t ro,user_id=7,group_id=8";
        let expected =
            Mounted { point: "/my mount".into(), root: "/a".into(), store: "/s, t".into(), owner: 7, device: (0, 52) };
        assert_eq!(parse(ours), Some(expected));
        assert_eq!(source_for(Path::new("/s, t")), "/s%2C%20t");
        assert_eq!(parse(b"61 25 0:52 / /m ro - fuse.sshfs host: ro,user_id=7"), None);
    }
}
