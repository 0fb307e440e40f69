//! How collectionfs reaches other machines. All calls block; there is no async runtime.
//!
//! - [`http`] fetches URLs with the user's proxies, certificates and credentials.
//! - [`s3`] lists and reads buckets, set up as the AWS tools are.
//! - [`storage`] keeps the files of a remote in a directory, a bucket or a web server, behind one trait.
//!
//! A failure that may pass, such as a time-out or status 503, has been tried again before a call returns it.
//!
//! ```
//! use std::time::Duration;
//!
//! use collectionfs_transport::http::HostHeaders;
//! use collectionfs_transport::storage::{self, PutIf};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let directory = tempfile::tempdir()?;
//! // `s3://bucket/prefix` works in the same way.
//! let url = url::Url::parse(&format!("file://{}", directory.path().display()))?;
//! let storage = storage::open(&url, &HostHeaders::default(), Duration::from_secs(30))?;
//!
//! assert!(storage.put("names/v1", b"first", PutIf::Absent)?);
//! assert!(!storage.put("names/v1", b"second", PutIf::Absent)?);
//! assert_eq!(storage.get_range("names/v1", 1..4)?, Some(b"irs".to_vec()));
//! # Ok(())
//! # }
//! ```

pub mod http;
pub mod s3;
pub mod storage;
mod variables;

pub use variables::Variables;
