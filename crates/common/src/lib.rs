//! The little that collectionfs's crates share: errors and diagnostics, limits, text, URIs, local files and child
//! processes. It is no stable API; programs should use the crate `collectionfs`.
//!
//! ```
//! use collectionfs_common::uri;
//!
//! let url = uri::resolve("/data/two words.xml", None)?;
//! assert_eq!(url.as_str(), "file:///data/two%20words.xml");
//! assert_eq!(uri::redact("https://ann:secret@example.org/"), "https://example.org/");
//! # Ok::<(), collectionfs_common::error::Error>(())
//! ```

pub mod choice;
pub mod error;
pub mod files;
pub mod limits;
pub mod program;
pub mod system;
pub mod text;
pub mod uri;
