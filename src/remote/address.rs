//! The URIs of remotes, and of the snapshots in them.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use collectionfs_common::uri;
use collectionfs_transport::storage;
use collectionfs_transport::storage::Storage;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::config::check_name;
use crate::resolve::Environment;

const PREFIX: &str = "snapshot+";

/// Whether some text is the URI of a remote, or of a snapshot in one.
pub fn is_remote(text: &str) -> bool {
    let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    scheme.is_some_and(|scheme| uri::is_scheme(&scheme) && scheme.starts_with(PREFIX))
}

/// A place that holds pushed snapshots.
#[derive(Clone)]
pub struct Remote {
    pub(super) storage: Arc<dyn Storage>,
    /// The storage's URL, which is the remote's without `snapshot+`. It may hold credentials.
    pub(super) url: Url,
    pub(super) limits: Limits,
}

impl Remote {
    /// Takes the URI of a remote, which has no `/NAME`. Nothing is sent yet.
    pub fn new(uri: &Url, environment: &Environment) -> Result<Self> {
        Self::at(inner_url(uri, environment)?, environment)
    }

    /// Takes the URI of a snapshot, and gives its remote and its name.
    pub fn of_snapshot(uri: &Url, environment: &Environment) -> Result<(Self, String)> {
        let mut url = inner_url(uri, environment)?;
        let (prefix, name) =
            url.path().rsplit_once('/').map(|(prefix, name)| (prefix.to_owned(), name)).unwrap_or_default();
        let name = percent_decode_str(name).decode_utf8_lossy().into_owned();
        if name.is_empty() {
            return Err(Error::invalid(format!(
                "{}: it names no snapshot; end it in `/NAME`",
                uri::show_without_query(uri)
            )));
        }
        check_name(&name).map_err(|error| Error::invalid(error.message()))?;
        url.set_path(&format!("{prefix}/"));
        Ok((Self::at(url, environment)?, name))
    }

    pub(super) fn at(url: Url, environment: &Environment) -> Result<Self> {
        let limits = environment.limits.clone();
        Ok(Self { storage: storage::open(&url, &environment.headers, limits.http_timeout)?, url, limits })
    }

    /// Whether it is behind a web server, which can be neither listed nor written to.
    pub fn is_on_web(&self) -> bool {
        matches!(self.url.scheme(), "http" | "https")
    }

    /// The remote's URI as messages show it.
    pub fn shown(&self) -> String {
        let scheme = if self.url.scheme() == "file" { "file://" } else { "" };
        format!("{PREFIX}{scheme}{}", uri::show_without_query(&self.url).trim_end_matches('/'))
    }

    /// Stands for the remote in the names of cached files.
    pub(super) fn tag(&self) -> String {
        blake3::hash(self.shown().as_bytes()).to_hex()[..16].into()
    }

    /// The error for something in the remote that is not as it was pushed.
    pub(super) fn damaged(&self, what: impl std::fmt::Display) -> Error {
        Error::damage(format!(
            "the remote {} is damaged: {what}; `collectionfs verify` on it, and then a push of the same snapshot, repair it",
            self.shown()
        ))
    }
}

/// The storage's URL: `uri` without `snapshot+`, made absolute.
fn inner_url(uri: &Url, environment: &Environment) -> Result<Url> {
    let invalid = |what: &str| Error::invalid(format!("{}: {what}", uri::show_without_query(uri)));
    let inner = uri.as_str().strip_prefix(PREFIX).unwrap_or_default();
    match inner.split_once(':').map(|(scheme, _)| scheme) {
        Some("s3" | "file") if uri.query().is_some() => Err(invalid("its query has a keyword that is no option")),
        Some("s3" | "file" | "http" | "https") => uri::resolve(inner, environment.base.as_ref()),
        _ => Err(invalid("a remote's URI starts with `snapshot+s3:`, `snapshot+file:` or `snapshot+https:`")),
    }
}
