//! The library's public types. Whatever is public must keep working in later releases, so they are few.

mod builder;
mod context;
mod difference;
mod digest;
mod engine;
mod item;
mod mount;
mod reader;
mod snapshot;

pub use builder::ContextBuilder;
pub use context::Context;
pub use difference::Difference;
pub use digest::Digest;
pub use item::Item;
pub use mount::Mount;
pub use reader::ItemReader;
pub use snapshot::{Items, Snapshot};
