//! Which snapshot is current: stability, the document pool, watching, and what is kept.

mod audit;
#[cfg(feature = "cli")]
mod check_cache;
mod compare;
mod diagnostics;
mod document;
mod environment;
mod find;
#[cfg(feature = "cli")]
mod follower;
mod gc_thread;
mod history;
mod inbox;
mod journal;
mod kept;
mod latest;
mod opening;
mod pins;
mod pool;
mod reconfigure;
mod records;
mod registry;
mod remote_link;
mod roots;
mod saved;
mod scanner;
mod schedule;
mod shared;
mod state;
mod status;
mod storage;
pub mod stores;
mod stray_pins;
mod takeover;
mod updater;
mod warnings;
mod watch;
mod watch_set;

pub use audit::verify;
#[cfg(feature = "cli")]
pub use check_cache::CheckCache;
pub use environment::environment;
#[cfg(feature = "cli")]
pub use find::check_is_kept;
#[cfg(feature = "cli")]
pub use follower::Follower;
pub use history::{DiffLine, differences};
pub use journal::{Entry, Journal, Journaled, OldJournal};
pub use kept::{Kept, RunHold};
pub use pins::CURRENT;
pub use records::ConfigRecord;
pub use registry::Registry;
pub use roots::{SavedRoot, StoredCollection, key_of_source};
pub use shared::{LOG_WARNING, Observer, Warn};
pub use state::{Collection, Shown};
pub use status::CollectionStatus;
pub use takeover::Inheritance;
