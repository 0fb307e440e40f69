//! OASIS XML Catalogs 1.1, which map the identifiers of DTDs, entities, includes and schemas to local files.
//!
//! libxml2's own resolver drops entries with spaces or accents, and keeps quiet about a catalog that it cannot read.

mod catalogs;
mod copies;
mod entries;
mod search;
mod setting;

pub use catalogs::Catalogs;
pub use copies::{LocalCopies, LocalCopy};
pub use setting::{CatalogSetting, remember_working_directory};
