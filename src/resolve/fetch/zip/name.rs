//! From the bytes of an entry's name to a path.

use zip::System;
use zip::read::OwnedZipFileEntry;

use crate::resolve::member::path::{Name, tidied};
use crate::uri::NameEncoding;

/// The flag for a UTF-8 name. `zip` also sets it where it takes the name from a Unicode path field.
const UTF_8: u16 = 1 << 11;
const DOS_DIRECTORY: u32 = 0x10;

/// The warning for an absolute path in an archive of either format.
pub const ABSOLUTE_NAME: &str =
    "a name in the archive starts with `/`, which is dropped; pack it again with relative paths";

/// An entry's decoded path, with what had to be done to get it.
pub struct ZipName {
    /// The path, as [`tidied`] gives it.
    pub name: Name,
    pub decoding: Decoding,
    /// The path began with a slash, which was dropped.
    pub was_absolute: bool,
}

/// How sure the decoding of a name is.
#[derive(Clone, Copy, PartialEq)]
pub enum Decoding {
    Sure,
    /// Nothing says what the encoding is, so the name was read as code page 437.
    Guessed,
    /// The name is not valid in the encoding that the user gave, and keeps its bytes.
    Failed(NameEncoding),
}

impl ZipName {
    /// `None` for a directory.
    pub fn of(entry: &OwnedZipFileEntry, encoding: Option<NameEncoding>) -> Option<Self> {
        let (mut path, decoding) = decode(entry, encoding);
        // Some Windows tools separate directories with `\`, which on Unix is an ordinary character. It is replaced
        // after decoding, since the same byte can be the second half of a character.
        if entry.system() != System::Unix && !matches!(decoding, Decoding::Failed(_)) {
            path.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
        }
        let looks_like_directory = path.ends_with(b"/") || entry.external_attributes() & DOS_DIRECTORY != 0;
        if entry.name_raw().ends_with(b"/") || looks_like_directory && entry.size() == 0 {
            return None;
        }
        let name = tidied(&path);
        Some(Self { name, decoding, was_absolute: path.starts_with(b"/") })
    }

    /// What the user should hear about this path, each with its fix.
    pub fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let guessed = "a name in the archive is not marked as UTF-8, and is read as code page 437; \
            give its encoding, as in `-o name-encoding=shift_jis` or `-o name-encoding=cp437`";
        let finder_metadata = "the archive holds the Finder's metadata files, which are not documents; \
            leave them out with `exclude=__MACOSX`";
        let is_finder_metadata = self.name.split(|&byte| byte == b'/').any(|part| part == b"__MACOSX");
        let all = [
            (self.decoding == Decoding::Guessed, guessed),
            (self.was_absolute, ABSOLUTE_NAME),
            (is_finder_metadata, finder_metadata),
        ];
        all.into_iter().filter_map(|(applies, message)| applies.then_some(message))
    }
}

fn decode(entry: &OwnedZipFileEntry, encoding: Option<NameEncoding>) -> (Vec<u8>, Decoding) {
    let raw = entry.name_raw();
    let is_marked = entry.flags().as_u16() & UTF_8 != 0;
    // Unix and macOS tools write UTF-8 without marking it, and other encodings rarely pass for it.
    if (is_marked || encoding.is_none()) && str::from_utf8(raw).is_ok() {
        return (raw.into(), Decoding::Sure);
    }
    let used = encoding.unwrap_or(NameEncoding::CP437);
    match used.decode(raw) {
        Some(name) => (name.into(), if encoding.is_some() { Decoding::Sure } else { Decoding::Guessed }),
        None => (raw.into(), Decoding::Failed(used)),
    }
}
