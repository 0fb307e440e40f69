//! S3 and the servers that copy its interface, set up as the AWS tools are.

pub mod client;
mod credentials;
mod endpoint;
mod keys;
pub mod listing;
pub mod object;
mod profile;
mod refusal;
mod signature;
