//! Which snapshot is current: stability, the document pool, watching, and what is kept.

mod audit;
#[cfg(feature = "cli")]
mod check_cache;
mod compare;
#[cfg(feature = "cli")]
mod follower;
mod gc_thread;
mod history;
mod inbox;
mod interests;
mod journal;
mod kept;
mod latest;
mod opening;
mod pins;
mod pool;
mod problems;
mod records;
mod registry;
mod remote_link;
mod roots;
mod saved;
mod scanner;
mod seek;
mod shared;
mod shortfalls;
mod standing;
mod state;
mod status;
pub mod stores;
mod strays;
mod takeover;
mod updater;
mod watch;

pub use audit::verify;
#[cfg(feature = "cli")]
pub use check_cache::CheckCache;
#[cfg(feature = "cli")]
pub use follower::Follower;
pub use history::{DiffLine, differences};
pub use journal::{Entry, Journal, Journaled, OldJournal};
pub use kept::{Kept, RunHold};
pub use pins::CURRENT;
pub use records::ConfigRecord;
pub use registry::{Registry, environment};
pub use roots::{SavedRoot, StoredCollection, key_of_source};
pub use shared::{LOG_WARNING, Observer, Warn};
pub use state::{Collection, Shown};
pub use status::CollectionStatus;
pub use takeover::Inheritance;
