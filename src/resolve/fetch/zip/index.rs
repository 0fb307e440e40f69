//! A ZIP archive's list of files.

use std::collections::HashMap;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use zip::read::{Config, OwnedZipFileEntry};
use zip::result::ZipError;
use zip::unstable::read::ZipIterable;

use super::end::Recounted;
use super::name::{Decoding, ZipName};
use crate::resolve::fetch::compression::check_expansion;
use crate::resolve::fetch::spool::Window;
use crate::resolve::member::path::{Name, contained, relative};
use crate::uri::NameEncoding;

/// One entry of a ZIP archive, other than a directory.
pub struct ZipItem {
    pub path: ZipName,
    /// Which of the files with this name this one is, from 1.
    pub occurrence: usize,
    pub entry: OwnedZipFileEntry,
}

pub struct ZipIndex {
    pub items: Vec<ZipItem>,
    /// For each name, where its files are in `items`.
    positions: HashMap<Name, Vec<usize>>,
}

impl ZipIndex {
    pub fn read(archive: &Window, encoding: Option<NameEncoding>, limits: &Limits) -> Result<Self> {
        let mut index = Self { items: Vec::new(), positions: HashMap::new() };
        let bytes = Recounted::new(archive).map_err(|error| unreadable(error.into()))?;
        // `ZipArchive` would keep only one of the entries that share a name.
        let mut directory = ZipIterable::try_new(bytes, Config::default()).map_err(unreadable)?;
        let mut expanded = 0u64;
        for entry in directory.files().map_err(unreadable)? {
            let entry = OwnedZipFileEntry::from(entry.map_err(unreadable)?);
            // An entry that outgrows its declared size fails when it is read.
            expanded = expanded.saturating_add(entry.size());
            check_expansion("the archive", expanded, limits)?;
            if let Some(path) = ZipName::of(&entry, encoding) {
                let positions = index.positions.entry(path.name.clone()).or_default();
                positions.push(index.items.len());
                index.items.push(ZipItem { path, occurrence: positions.len(), entry });
            }
        }
        Ok(index)
    }

    /// How many files have this name.
    pub fn copies(&self, name: &[u8]) -> usize {
        self.positions.get(name).map_or(0, Vec::len)
    }

    /// Whether the last file with this name has other bytes than the first.
    pub fn is_updated(&self, name: &[u8]) -> bool {
        let content = |position: usize| (self.items[position].entry.size(), self.items[position].entry.crc32());
        matches!(self.positions.get(name).map(Vec::as_slice), Some(&[first, .., last]) if content(first) != content(last))
    }

    /// The position of a file among the items.
    pub fn find(&self, path: &[u8], occurrence: usize) -> Result<usize> {
        let positions = self.positions.get(&contained(relative(path))?);
        let position = positions.and_then(|positions| positions.get(occurrence.checked_sub(1)?));
        position.copied().ok_or_else(|| {
            let is_unsure = self.items.iter().any(|item| item.path.decoding != Decoding::Sure);
            let fix = if is_unsure {
                "; some names are not UTF-8, so give their encoding with `-o name-encoding=LABEL`"
            } else {
                ""
            };
            Error::unavailable(format!("the archive has no such file{fix}"))
        })
    }
}

/// Our error for one of the `zip` crate.
pub fn unreadable(error: ZipError) -> Error {
    match error {
        ZipError::InvalidArchive(reason) => {
            Error::unavailable(format!("it is not a ZIP archive, or is damaged or cut short ({reason})"))
        }
        ZipError::Io(error) => Error::unreadable(error).at("cannot read the archive"),
        other => Error::unavailable(other),
    }
}
