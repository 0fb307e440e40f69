//! Durable bytes by hash. docs/store.md specifies the format.
//!
//! Objects are packed into frames, and frames into packs. Tables are trees of objects called pages,
//! and a root is a named file that keeps some tables. An object stays while a root, a holder or a
//! batch needs it.

mod batch;
mod cache;
mod chunk;
pub mod failpoint;
mod folder;
mod frame;
mod gc;
mod hold;
mod index;
mod mark;
mod object;
mod open;
mod pack;
mod page;
mod read;
mod root;
mod supplier;
mod table;
#[cfg(test)]
mod tests;
mod trailer;
mod verify;
mod visit;

pub use batch::Batch;
pub use cache::{Cache, Weighed, cache_of_size};
pub use chunk::Cutter;
pub use folder::TURN;
pub use frame::{FULL_FRAME, FrameHeader, FrameKind, OpenFrame};
pub use gc::Thoroughness;
pub use hold::{Hold, Holder, Need};
pub use object::{MAX_CHUNK_SIZE, Object};
pub use open::Store;
pub use pack::PackName;
pub use page::{Link, MAX_SLOTS, ObjectList, Page, Slot, SupplierTag};
pub use read::Caching;
pub use root::PIN;
pub use supplier::Supplier;
pub use table::{Cell, Gap, Record, Summable, Table, TableBuilder};
pub use verify::Audit;
