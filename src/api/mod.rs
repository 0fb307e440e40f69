//! The library's public face. What is public must keep working, so little is.

mod builder;
mod context;
mod item;
mod mount;

pub use builder::ContextBuilder;
pub use context::Context;
pub use item::Item;
pub use mount::Mount;
