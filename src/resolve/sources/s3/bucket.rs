//! From an `s3:` URI to a client and a key.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri::encode_path;
use collectionfs_transport::Variables;
use collectionfs_transport::s3::S3Client;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::resolve::fetch::scan::Scan;

/// The client of each bucket, whose connections stay open from one scan to the next.
#[derive(Default)]
struct S3Clients(Mutex<HashMap<String, Arc<S3Client>>>);

/// An object or a prefix.
#[derive(Clone)]
pub struct S3Location {
    pub client: Arc<S3Client>,
    bucket: String,
    pub key: String,
}

impl S3Location {
    pub fn of(url: &Url, scan: &Scan) -> Result<Self> {
        let bucket = url.host_str().filter(|_| url.port().is_none() && url.username().is_empty());
        let bucket = bucket.ok_or_else(|| {
            Error::invalid("write it as `s3://BUCKET/PREFIX/`; the server and the keys come from the AWS_ variables")
        })?;
        let key = percent_decode_str(url.path().strip_prefix('/').unwrap_or_default()).decode_utf8();
        let key = key.map_err(|_| Error::invalid("an S3 key must be UTF-8"))?.into_owned();
        let (clients, timeout) = (scan.memory.get::<S3Clients>(), scan.limits.http_timeout);
        let mut clients = clients.0.lock();
        let client = match clients.get(bucket).filter(|client| client.timeout == timeout) {
            Some(client) => client.clone(),
            None => Arc::new(S3Client::new(bucket, &Variables::default(), timeout)?),
        };
        clients.insert(bucket.into(), client.clone());
        Ok(Self { client, bucket: bucket.into(), key })
    }

    /// The URI of this key with `rest` appended.
    pub fn uri_of(&self, rest: &[u8]) -> String {
        format!("s3://{}/{}{}", self.bucket, encode_path(self.key.as_bytes()), encode_path(rest))
    }
}
