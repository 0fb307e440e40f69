//! Remotes: places that hold pushed snapshots, which any number of machines can mount.
//!
//! The storage is the only shared part. docs/contributing/remote-format.md specifies its files, and says why pushes,
//! readers and garbage collections are safe beside each other.
//!
//! - Files: `format` defines them. `names`, `packs` and `placements` each read and write one kind.
//! - Writing: `push` has `export` walk a snapshot, and `packer` pack what `remote_index` says is missing.
//! - Reading: `reader` opens a root, `supply` checks each object, `locations` says where it is, and `fetch` gets the
//!   frames through `cache`.
//! - Upkeep: `gc` has `repack` empty the packs that `usage` finds wasteful, and `sweep` delete the unneeded ones.
//!   `verify` marks damaged packs, and `mend` moves snapshots out of them. Both moves are done by `relocate`.

mod address;
mod blocks;
mod cache;
mod cache_directory;
mod earlier_copies;
mod export;
mod fetch;
mod fetch_lock;
mod files;
mod format;
mod gc;
mod ids;
mod indexes;
mod lease;
mod live_roots;
mod locations;
mod mend;
mod names;
mod objects;
mod open_root;
mod packer;
mod packs;
mod placements;
mod push;
mod read_stats;
mod reader;
mod relocate;
mod remote_index;
mod repack;
mod saved_root;
mod source;
mod supply;
mod sweep;
#[cfg(test)]
mod tests;
mod upload;
mod usage;
mod verify;

pub use address::{Remote, is_remote};
pub use cache::ExtentCache;
pub use gc::GcOptions;
pub use names::Named;
pub use push::PushOptions;
pub use read_stats::ReadStats;
pub use reader::RemoteReader;
pub use saved_root::SavedRemoteRoot;
pub use source::{is_served_as_pushed, with_remote_resolver};
