//! HTTP and HTTPS, with the user's proxies, certificates and credentials.

mod body;
mod client;
pub(super) mod connections;
mod cookies;
pub(super) mod credentials;
pub(super) mod download;
pub(super) mod failure;
pub(super) mod headers;
mod netrc;
mod patched;
mod proxy;
pub(super) mod resume;
pub(super) mod retry;
mod socket;
mod tls;
mod trust;
mod validator;

pub use client::{HttpClient, Referral, is_http};
pub use connections::Connections;
pub use credentials::{HostHeaders, inherit_credentials};
