//! Capturing: from a collection's sources to a draft of what they held at one moment.
//!
//! `scans` lists the source, and scans it again until nothing has changed meanwhile. In each scan, `rows` asks
//! `row_maker` for the row of every entry. That takes the steps in `local_member` or `fetched_member`, which keep the
//! previous row if it is still right, and otherwise read the member and pass it to `processing`.

mod context;
mod dependencies;
mod draft;
mod fetched_member;
mod local_member;
mod mtime;
mod permission_check;
mod processing;
mod progress;
mod reader;
mod recheck;
mod row_maker;
mod rows;
mod scans;
mod scope;
mod source_files;
mod source_index;
#[cfg(test)]
mod tests;

pub use context::Trust;
pub use draft::Draft;
pub use progress::Progress;
pub use scans::{Capture, Captured, Unwatched, Watcher};
pub use scope::Scope;
pub use source_index::SourceIndex;
