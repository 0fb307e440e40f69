//! What must be known about local files: whether they changed, where their paths lead, and who may read them.

mod access;
mod fence;
mod stamp;

pub use access::{Access, Gatekeeper};
pub use fence::{Fence, Tracer};
pub use stamp::{Stamp, Timestamp, Witness, open_regular, path_bytes};
