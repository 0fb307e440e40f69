//! What only the `collectionfs` program needs: the daemon as a process, and the commands' way to reach one.

mod background;
mod client;
mod events;
pub mod logging;
mod main_thread;
mod private;
pub mod run_mounts;
pub mod service;
mod settings;
mod site;
pub mod stored;
mod supervisor;
mod systemd;
pub mod takeover;
mod target;
mod unmount;
mod watchdog;

pub use client::Connection;
pub use private::{PrivateMount, Started};
pub use target::{Borrowed, Target};
pub use unmount::{is_served, unmount};
