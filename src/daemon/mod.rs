//! The life of a mount: making it, controlling it, and ending it.

mod background;
pub mod client;
mod control;
pub mod mountpoint;
pub mod protocol;
pub mod service;
mod serving;
pub mod stores;
mod table;
mod watchdog;

pub use serving::{Serving, Setup};
pub use table::canonical;
