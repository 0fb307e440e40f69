//! What the daemon must know about local files: who may read them, when they change, and what is mounted.

mod access;
mod events;
mod mounts;
mod nfs4;
mod threads;
mod watcher;

pub use access::{Access, PermissionMask};
pub use events::{Event, Events, Listener, Subscription};
pub use mounts::{MOUNT_TABLE, MountEntry};
pub use threads::{Bottleneck, in_parallel, with_ticker};
