//! The one permission check, which every document passes on its way into a mount that other users can enter.
//!
//! It narrows a document's mode, so that a class of users may read the document only if all of them could read every
//! file that it was made from.

use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use collectionfs_common::error::Result;
use collectionfs_common::files::{FileDependency, Fingerprint};
use collectionfs_store::{Object, Store};
use parking_lot::Mutex;

use crate::local::{Access, PermissionMask};
use crate::snapshot::{Dependencies, Dependency, Document, Row};

/// Whether a document is meant to match the files that are at its sources now.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Age {
    /// The document was just read or confirmed. It becomes private unless each path still leads to what was read.
    Current,
    /// The document is from the pool or an earlier scan, so its files may have changed since.
    Earlier,
}

/// Checks the documents of one scan. It remembers what each dependency does to an access, since members share them.
pub struct PermissionCheck<'a> {
    mask: PermissionMask,
    store: &'a Store,
    after_file: Mutex<HashMap<(FileDependency, Access, Age), Access>>,
    after_group: Mutex<HashMap<(Object, Access, Age), Access>>,
}

impl<'a> PermissionCheck<'a> {
    pub fn new(mask: PermissionMask, store: &'a Store) -> Self {
        Self { mask, store, after_file: Mutex::default(), after_group: Mutex::default() }
    }

    /// Narrows a document that was just made. `read` is the metadata of its own file, if it is a local one.
    pub fn narrow_new<'d>(
        &self,
        document: &mut Document,
        read: Option<&Metadata>,
        files: impl IntoIterator<Item = &'d FileDependency>,
    ) {
        let access = self.after_own_file(document, read, Age::Current);
        document.access = files.into_iter().fold(access, |access, file| self.after_file(access, file, Age::Current));
    }

    /// Narrows a row that this scan found to be unchanged. `read` is as for [`PermissionCheck::narrow_new`].
    pub fn narrow_confirmed(&self, row: &mut Row, read: Option<&Metadata>) -> Result<()> {
        self.narrow_row(row, read, Age::Current)
    }

    /// Narrows a row from the pool or an earlier scan to what its files allow now.
    pub fn narrow_earlier(&self, row: &mut Row) -> Result<()> {
        self.narrow_row(row, None, Age::Earlier)
    }

    fn narrow_row(&self, row: &mut Row, read: Option<&Metadata>, age: Age) -> Result<()> {
        let Ok(document) = &mut row.outcome else { return Ok(()) };
        let Dependencies { in_row, groups } = &row.provenance.dependencies;
        let access = self.after_all(self.after_own_file(document, read, age), in_row, age);
        document.access = groups.iter().try_fold(access, |access, group| self.after_group(access, group, age))?;
        Ok(())
    }

    fn after_own_file(&self, document: &Document, read: Option<&Metadata>, age: Age) -> Access {
        let Some(path) = document.locator.path() else { return document.access };
        self.mask.narrow_read(document.access, path, |found| {
            age == Age::Earlier || read.is_some_and(|read| (found.dev(), found.ino()) == (read.dev(), read.ino()))
        })
    }

    fn after_all(&self, access: Access, dependencies: &[Dependency], age: Age) -> Access {
        let files = dependencies.iter().filter_map(Dependency::as_local);
        files.fold(access, |access, file| self.after_file(access, file, age))
    }

    fn after_file(&self, access: Access, file: &FileDependency, age: Age) -> Access {
        let Some(fingerprint) = file.fingerprint else { return access };
        let key = (file.clone(), access, age);
        if let Some(known) = self.after_file.lock().get(&key) {
            return *known;
        }
        let was_read = |found: &Metadata| age == Age::Earlier || Fingerprint::of(&file.path, found) == fingerprint;
        let narrowed = self.mask.narrow_read(access, &file.path, was_read);
        self.after_file.lock().insert(key, narrowed);
        narrowed
    }

    /// A lost group makes the document private, since it may have named a private file.
    fn after_group(&self, access: Access, group: &Object, age: Age) -> Result<Access> {
        if let Some(known) = self.after_group.lock().get(&(*group, access, age)) {
            return Ok(*known);
        }
        let loaded = Dependencies::load_group(group, self.store)?;
        let narrowed = loaded.map_or(Access::ours(0o400), |loaded| self.after_all(access, &loaded, age));
        self.after_group.lock().insert((*group, access, age), narrowed);
        Ok(narrowed)
    }
}
