//! Tables: long lists of records that snapshots can share, compare and read in part.

mod build;
mod diff;
mod permute;
mod read;
mod record;
#[cfg(test)]
mod tests;

pub use build::TableBuilder;
pub use read::{Cell, Gap, Table};
pub use record::{Record, Summable};
