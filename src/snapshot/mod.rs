//! Snapshots: immutable lists of members, kept as tables in the store.

mod about;
mod assemble;
pub mod block_hashes;
mod changes;
mod children;
mod dependencies;
mod directory;
mod document;
mod layout;
mod lists;
mod manifest;
mod member;
mod orders;
pub mod path;
mod permissions;
mod portable;
mod provenance;
mod row;
mod tree;

pub use about::About;
pub use assemble::Ingredients;
pub use changes::{Change, Changes, DirectoryChange};
pub use children::DirectoryOffset;
pub use dependencies::{Dependencies, Dependency, DependencyState, Digest, LocalDependencies, SourceDependency};
pub use directory::Directory;
pub use document::{Content, Document, DocumentReader, Identity, Locator, Media, OptionsHash};
pub use layout::PathAssigner;
pub use lists::{JsonPath, List};
pub use manifest::{MountState, RootOwner};
pub use member::Member;
pub use permissions::Permissions;
pub use portable::Outline;
pub use provenance::{ProcessedInput, Provenance};
pub use row::{Dropped, Retry, Row, RowTotals};
pub use tree::{Child, LazyId, Snapshot, Summary, continue_serials, next_serial};
