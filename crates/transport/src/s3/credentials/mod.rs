//! The keys that requests are signed with. The instance metadata service is never asked for them.

mod chain;
mod container;
mod keyring;
mod process;
mod web_identity;

pub use keyring::Keyring;
