//! An archive's list of files.

use std::collections::HashMap;

use zip::System;
use zip::read::{Config, OwnedZipFileEntry};
use zip::result::ZipError;
use zip::unstable::read::ZipIterable;

use crate::error::{Error, Result, cause};
use crate::limits::{Limits, exceeded, show_size};
use crate::resolve::document::Document;
use crate::resolve::listing::contained;
use crate::resolve::member::Name;

pub struct Item {
    /// Its path, tidied if it stays inside the archive and otherwise as written.
    pub name: Name,
    /// Which of the files with this name it is, from 1.
    pub occurrence: usize,
    pub entry: OwnedZipFileEntry,
}

pub struct Index {
    pub items: Vec<Item>,
    positions: HashMap<Name, Vec<usize>>,
}

impl Index {
    pub fn read(archive: &Document, limits: &Limits) -> Result<Self> {
        let mut index = Self { items: Vec::new(), positions: HashMap::new() };
        // `ZipArchive` would keep only one of the entries that share a name.
        let mut directory = ZipIterable::try_new(archive.bytes.clone(), Config::default()).map_err(unreadable)?;
        let mut expanded = 0u64;
        for entry in directory.files().map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            // An entry that outgrows its declared size fails when it is read.
            expanded = expanded.saturating_add(entry.size());
            if expanded > limits.archive_expansion {
                let what = format_args!("the archive expands to more than {}", show_size(limits.archive_expansion));
                return Err(Error::unavailable(exceeded(what, "archive-expansion")));
            }
            index.add(entry.into())?;
        }
        Ok(index)
    }

    fn add(&mut self, entry: OwnedZipFileEntry) -> Result<()> {
        let mut path = entry.name().map_err(unreadable)?.into_owned();
        // Some Windows tools separate directories their own way. On Unix it is a letter.
        if entry.system() != System::Unix {
            path = path.replace('\\', "/");
        }
        if !path.ends_with('/') {
            let name = contained(path.as_bytes()).unwrap_or_else(|_| path.as_bytes().into());
            let positions = self.positions.entry(name.clone()).or_default();
            positions.push(self.items.len());
            self.items.push(Item { name, occurrence: positions.len(), entry });
        }
        Ok(())
    }

    pub fn find(&self, name: &[u8], occurrence: usize) -> Option<&Item> {
        self.items.get(*self.positions.get(name)?.get(occurrence.checked_sub(1)?)?)
    }
}

pub fn unreadable(error: ZipError) -> Error {
    Error::unavailable(match error {
        ZipError::InvalidArchive(fault) => format!("it is not a ZIP archive, or is damaged or cut short ({fault})"),
        ZipError::Io(error) => format!("cannot read the archive: {}", cause(&error)),
        other => other.to_string(),
    })
}
