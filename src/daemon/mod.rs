//! The life of a mount: making it, controlling it, and ending it.
//!
//! The files here are what any mount needs, the library's too. What only the `collectionfs` program
//! needs is in `program`, and nothing else here imports from that.

mod address;
pub mod announce;
mod channel;
mod control;
mod listener;
pub mod mountpoint;
mod own_mount;
#[cfg(feature = "cli")]
pub mod program;
pub mod protocol;
mod serving;
mod setup;
mod subject;
mod supervised;
pub mod table;

pub use serving::Serving;
pub use setup::Setup;
