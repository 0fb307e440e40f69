//! The types that every source shares: members, their names and their URIs.

pub mod budget;
pub mod entries;
pub mod entry;
pub mod href;
pub mod linked;
pub mod names;
pub mod path;
