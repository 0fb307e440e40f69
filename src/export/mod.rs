//! Writes a snapshot's members as ordinary files: a directory, an archive, or the private copy of `run --copy`.
//!
//! Three rules keep users' files safe. A target is checked before anything is written (`target`). Every file is reached
//! from an open directory, and never through a link (`open_directory`). A file gets its name only when it is whole
//! (`staging`, `directory`).

mod archive;
mod directory;
mod open_directory;
mod private_copy;
mod reading;
mod staging;
mod target;
mod to_target;

pub use private_copy::PrivateCopy;
pub use to_target::Export;
