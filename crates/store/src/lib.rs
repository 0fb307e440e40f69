//! Durable bytes by hash, in a directory that any number of processes share. It knows nothing of XML or FUSE, and is no
//! stable API. docs/contributing/store-format.md specifies the format and the protocol.
//!
//! A [`Batch`] adds objects, which are compressed into frames and written to packs. A [`Table`] is a list of records, kept
//! as a tree of objects called pages. A root is a named file that keeps some tables across restarts. An object stays
//! for as long as a root, a [`Guard`] or a batch of any process needs it.
//!
//! ```
//! use collectionfs_store::{Store, Thoroughness};
//!
//! let directory = tempfile::tempdir()?;
//! let store = Store::open(directory.path())?;
//! let batch = store.batch(0);
//! let object = batch.put(b"<play/>")?;
//! batch.commit()?;
//! let guard = store.guard(object);
//! drop(batch);
//!
//! store.collect_garbage(Thoroughness::Complete)?;
//! assert_eq!(store.read(&object, 0, 100, &mut Vec::new())?, b"<play/>");
//! drop(guard);
//! assert!(store.collect_garbage(Thoroughness::Complete)? > 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod cache;
mod chunk;
mod damage_list;
mod discover;
mod exclusion;
pub mod failpoint;
mod folder;
mod format;
mod frame;
mod gc;
mod guard;
mod import;
mod in_use;
mod index;
mod locks;
mod mark;
mod object;
mod open;
mod pack;
mod pack_name;
mod page;
mod read;
mod root;
mod saved_index;
mod session;
mod supplier;
mod table;
#[cfg(test)]
mod tests;
mod trailer;
mod unloaded;
mod verify;

pub use batch::Batch;
pub use cache::{Cache, Weighed, cache_of_size};
pub use chunk::Cutter;
pub use folder::is_disk_full;
pub use format::{close_to_earlier_releases, is_locked_by_earlier_release, is_store};
pub use frame::{FULL_FRAME, FrameHeader, FrameKind, OpenFrame};
pub use gc::Thoroughness;
pub use guard::{Guard, Guarding, Need};
pub use in_use::RootInUse;
pub use locks::Locks;
pub use object::{MAX_CHUNK_SIZE, Object};
pub use open::Store;
pub use pack_name::PackName;
pub use page::{Link, MAX_SLOTS, ObjectList, Page, Slot, SupplierTag};
pub use read::{Caching, SharedBytes};
pub use root::{Existing, PIN, Root, is_foreign_root, is_pin, pin_name, root_name, split_root_name};
pub use supplier::Supplier;
pub use table::{Cell, Gap, Record, Summable, Table, TableBuilder};
pub use verify::Audit;
