//! The one permission check, which every document passes on its way into a mount that other users can enter.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use collectionfs_common::files::Fingerprint;

use crate::local::PermissionMask;
use crate::snapshot::{Document, Provenance};

/// How a document relates to the files that are at its sources now.
#[derive(Clone, Copy)]
pub enum Vintage<'a> {
    /// The document was just read or confirmed; the metadata is that of its own file, if it has one. It becomes private
    /// unless each path still leads to what was read.
    Current(Option<&'a Metadata>),
    /// The document is from the pool or an earlier scan, so its files may have changed since.
    Earlier,
}

/// Narrows a document's mode, so that a class of users may read it only if all of them could read every file that it
/// was made from. Does nothing without a `permission_mask`.
pub fn admit(
    permission_mask: Option<&PermissionMask>,
    document: &mut Document,
    provenance: &Provenance,
    vintage: Vintage,
) {
    let Some(permission_mask) = permission_mask else { return };
    if let Some(path) = document.locator.path() {
        document.access = permission_mask.narrow_read(document.access, path, |found| match vintage {
            Vintage::Current(read) => read.is_some_and(|read| (found.dev(), found.ino()) == (read.dev(), read.ino())),
            Vintage::Earlier => true,
        });
    }
    for input in provenance.inputs.iter().filter(|input| input.fingerprint.is_some()) {
        document.access = permission_mask.narrow_read(document.access, &input.path, |found| {
            matches!(vintage, Vintage::Earlier) || input.fingerprint == Some(Fingerprint::of(&input.path, found))
        });
    }
}
