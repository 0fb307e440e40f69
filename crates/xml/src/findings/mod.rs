//! The errors and warnings of one member, each with the file and position where its author would mend it.

mod list;
mod location;

pub use list::{Findings, MAX_FINDINGS, NOT_FETCHED};
pub use location::Location;
