//! Capturing: from a collection's sources to a draft of what they held at one moment.

mod admission;
mod dependencies;
mod draft;
mod pedigree;
mod progress;
mod reader;
mod recheck;
mod row_maker;
mod rows;
mod scans;
mod scope;
mod source_files;
mod source_index;

pub use admission::{Vintage, admit};
pub use draft::Draft;
pub use progress::Progress;
pub use row_maker::Trust;
pub use scans::{Capture, Captured, Unwatched, Watcher};
pub use scope::Scope;
pub use source_index::SourceIndex;
