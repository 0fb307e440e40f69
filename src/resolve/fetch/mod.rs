//! What the members of one listing are read through: downloads, archives and temporary files.

pub mod archive;
pub mod compression;
pub mod container;
pub mod lister;
pub mod memory;
pub mod once;
pub mod scan;
pub mod spool;
pub mod tar;
pub mod zip;
