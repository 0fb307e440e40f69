//! The ZIP format: how an archive is recognised, and its table of contents.

mod end;
pub mod index;
pub mod name;

use std::io;

use end::ZipEnd;

use super::spool::Window;

/// A file with one of these extensions is an archive whatever it holds, so that a damaged one is reported as a damaged
/// archive.
const EXTENSIONS: &[&str] =
    &["zip", "jar", "war", "ear", "docx", "xlsx", "pptx", "odt", "ods", "odp", "odg", "epub", "xar", "kmz", "idml"];

/// Whether a file with this name and these first bytes is to be read as an archive.
pub fn is_archive(name: &[u8], head: &[u8]) -> bool {
    let extension = name.iter().rposition(|&byte| byte == b'.').map_or(&[][..], |dot| &name[dot + 1..]);
    matches!(head, [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] | [b'P', b'K', 7, 8, ..])
        || EXTENSIONS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
}

/// Whether an archive follows other bytes, as in a self-extracting program or a Python zipapp.
pub fn ends_as_archive(bytes: &Window) -> io::Result<bool> {
    Ok(ZipEnd::find(bytes)?.is_some())
}
