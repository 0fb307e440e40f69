//! Where a remote keeps its files: a directory, an S3 bucket or a static web server, behind one trait.

mod bucket;
mod directory;
mod interface;
#[cfg(test)]
mod tests;
mod web;

use std::sync::Arc;
use std::time::Duration;

use bucket::BucketStorage;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::{file_path, show_without_query};
use directory::DirectoryStorage;
pub use interface::{FileInfo, Freshness, PutIf, SCRATCH, Storage, WholeFile};
use url::Url;
use web::WebStorage;

use super::http::HostHeaders;
use super::variables::Variables;

/// The storage below an `s3:`, `file:` or `http(s):` prefix. Nothing is sent or made until it is used.
///
/// `headers` are those of `[hosts]`, and `timeout` is `http-timeout`.
pub fn open(prefix: &Url, headers: &HostHeaders, timeout: Duration) -> Result<Arc<dyn Storage>> {
    open_with(prefix, headers, timeout, Variables::default())
}

fn open_with(prefix: &Url, headers: &HostHeaders, timeout: Duration, variables: Variables) -> Result<Arc<dyn Storage>> {
    let here = |error: Error| error.at(show_without_query(prefix));
    Ok(match (file_path(prefix), prefix.scheme()) {
        (Some(top), _) => Arc::new(DirectoryStorage { top, timeout }),
        (_, "s3") => Arc::new(BucketStorage::new(prefix, &variables, timeout).map_err(here)?),
        (_, "http" | "https") => Arc::new(WebStorage::new(prefix, headers, variables, timeout)),
        _ => return Err(here(Error::invalid("a remote must be at an `s3:`, `file:` or `http(s):` URI"))),
    })
}
