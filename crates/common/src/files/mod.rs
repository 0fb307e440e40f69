//! Reading local files safely: whether they have changed, and where their paths lead.

mod daemon_threads;
mod dependency;
mod excluded_paths;
mod fingerprint;
mod open;
mod timestamp;
mod volume;

pub use daemon_threads::{DaemonThreads, identity};
pub use dependency::{FileDependency, path_bytes};
pub use excluded_paths::{ExcludedPaths, Tracer};
pub use fingerprint::{FileIdentity, Fingerprint};
pub use open::open_regular;
pub use timestamp::Timestamp;
pub use volume::Volume;
