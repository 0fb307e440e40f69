//! How bytes reach this process from elsewhere: HTTP, S3, other programs, and the storage of remotes.

pub mod http;
pub mod s3;
pub mod storage;
pub mod variables;
