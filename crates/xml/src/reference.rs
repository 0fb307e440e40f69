//! Resolves the references in documents and schemas, which Windows tools may have written with backslashes.

use url::Url;

/// Resolves an include's `href` or a document's link to its schema. The error says what is wrong with the reference.
pub fn resolve(reference: &str, base: &Url) -> Result<Url, String> {
    collectionfs_common::uri::resolve(&reference.replace('\\', "/"), Some(base))
        .map_err(|error| error.message().to_owned())
}

/// Resolves a reference from one file of a schema to another.
pub fn join(base: &Url, reference: &str) -> Option<Url> {
    base.join(&reference.trim().replace('\\', "/")).ok()
}
