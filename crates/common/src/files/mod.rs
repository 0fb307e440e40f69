//! Reading local files safely: whether they have changed, and where their paths lead.

mod crew;
mod fence;
mod open;
mod stamp;
mod timestamp;
mod volume;

pub use crew::{Crew, identity};
pub use fence::{Fence, Tracer};
pub use open::open_regular;
pub use stamp::{FileIdentity, Stamp, Witness, path_bytes};
pub use timestamp::Timestamp;
pub use volume::Volume;
