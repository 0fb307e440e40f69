//! A member's name, which is a relative path, and how other paths are made into one.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show;

/// A relative path of any bytes but NUL, with no empty, `.` or `..` part.
pub type Name = Arc<[u8]>;

/// The most bytes that Linux allows in one part of a path.
pub const NAME_MAX: usize = 255;

/// The directory at the top of every collection that describes it.
pub const INFO: &[u8] = b".collection";

/// Makes a [`Name`] by dropping empty and `.` parts. Fails if `name` is empty, holds NUL or would leave the collection.
pub fn contained(name: &[u8]) -> Result<Name> {
    let parts: Vec<&[u8]> = name.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect();
    let reason = if name.starts_with(b"/") || parts.contains(&&b".."[..]) {
        "would leave the collection"
    } else if parts.is_empty() || name.contains(&0) {
        "is no file name"
    } else {
        return Ok(parts.join(&b'/').into());
    };
    Err(Error::unavailable(format!("the name `{}` {reason}", show(name))))
}

/// The name without its suffix, as `a.xml` for `a.xml.gz`. `None` if it has no suffix of a compressed file.
pub fn decompressed_name(name: &[u8]) -> Option<&[u8]> {
    let (stem, suffix) = name.split_at(name.iter().rposition(|&byte| byte == b'.')?);
    let is_compressed =
        [".gz", ".zst", ".xz", ".bz2"].iter().any(|known| known.as_bytes().eq_ignore_ascii_case(suffix));
    (is_compressed && !matches!(last_part(stem), b"" | b"." | b"..")).then_some(stem)
}

/// Puts `suffix` before the extension, cutting the stem if the name would be too long.
pub fn with_suffix(name: &[u8], suffix: &str) -> Vec<u8> {
    let dot = name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 32);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let room = NAME_MAX - suffix.len() - extension.len();
    let cut = str::from_utf8(stem).map_or(room.min(stem.len()), |stem| stem.floor_char_boundary(room));
    [&stem[..cut], suffix.as_bytes(), extension].concat()
}

/// What follows the last slash.
pub fn last_part(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// A path without its leading slashes, as `unzip` and `tar` extract it.
pub fn relative(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|&&byte| byte == b'/').count()..]
}

/// A path in an archive as a [`Name`]. A path that cannot be one is kept as written, for the message that refuses it.
pub fn tidied(path: &[u8]) -> Name {
    contained(relative(path)).unwrap_or_else(|_| path.into())
}
