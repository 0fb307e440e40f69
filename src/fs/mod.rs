//! The visible tree and its inodes. All but `fuse` works, and is tested, without a mount.
//!
//! The bytes behind an inode never change: new content is a new inode. So the kernel may cache
//! everything for as long as it likes, and is told only which names have changed.

mod ahead;
mod deferred;
mod files;
pub mod fuse;
mod handles;
mod info;
mod inodes;
mod invalidate;
mod kernel;
mod listing;
mod lookup;
mod lookups;
#[cfg(test)]
mod model;
mod node;
mod pool;
mod signals;
mod takeover;
mod tree;
mod windows;

pub use info::{FILES as INFO_FILES, InfoKind};
pub use tree::Filesystem;
