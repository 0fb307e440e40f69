//! S3 and the servers that copy its interface, set up as the AWS tools are.

pub(super) mod client;
mod credentials;
mod endpoint;
mod keys;
mod listing;
pub(super) mod object;
mod profile;
mod refusal;
mod signature;

pub use client::S3Client;
pub use listing::{S3Object, S3Page};
pub use object::S3Fetched;
