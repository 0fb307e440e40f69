//! Remotes: places that hold pushed snapshots, which any number of machines can mount.
//!
//! The storage is the only shared part. Its files never change, apart from one for each name.
//!
//! `format` defines those files. To write, `push` has `export` walk a snapshot, and `packer` pack what
//! `remote_index` says is missing. To read, `reader` opens a root, `supply` checks each object, `locations` says
//! where it is, and `fetch` gets the frames through `cache`.

mod address;
mod blocks;
mod cache;
mod export;
mod fetch;
mod files;
mod format;
mod gc;
mod lease;
mod locations;
mod names;
mod packer;
mod push;
mod reader;
mod remote_index;
mod source;
mod supply;
#[cfg(test)]
mod tests;
mod verify;

pub use address::{Remote, is_remote};
pub use cache::ExtentCache;
pub use reader::RemoteReader;
pub use source::{RemoteResolver, is_served_as_pushed};
