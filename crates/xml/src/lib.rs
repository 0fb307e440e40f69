//! Parses, transforms and validates the members of a collection, one at a time.
//!
//! A [`Processor`] takes a member's bytes through the steps that its [`Processing`] options ask for: XInclude,
//! stripping of white space, HTML to XHTML, validation against XSD, RELAX NG, Schematron or a DTD, and filters. The
//! [`Outcome`] has the new bytes, every error and warning, and the other files on which the result depends.
//!
//! ```
//! use collectionfs_common::limits::Limits;
//! use collectionfs_xml::{Confinement, Input, Kind, Processing, Processor};
//!
//! let mut options = Processing::default();
//! options.set("dtd-validation", "yes", None)?;
//! let processor = Processor::new(&options, Confinement::default(), &Limits::default());
//! let outcome = processor.process(&Input {
//!     uri: None,
//!     place: "memo.xml",
//!     name: b"memo.xml",
//!     kind: Kind::Xml,
//!     media_type: "application/xml",
//!     bytes: b"<!DOCTYPE memo [<!ELEMENT memo ANY>]><memo>\n<to/>\n<from/></memo>",
//!     source_files: None,
//! })?;
//! assert!(outcome.result.is_err());
//! let lines: Vec<u32> = outcome.diagnostics.iter().filter_map(|error| Some(error.position?.0)).collect();
//! assert_eq!(lines, [2, 3]);
//! # Ok::<(), collectionfs_common::error::Error>(())
//! ```
//!
//! XML and HTML are parsed in worker processes, so a crash, a time-out or a lack of memory costs one member. A worker
//! is the calling program, started again; the caller need do nothing for that. Workers read only the files that the
//! [`Confinement`] allows, and never use the network.

mod catalog;
mod decode;
mod dependencies;
mod dtd;
mod filter;
mod findings;
mod html;
mod json;
mod kind;
mod libxml;
mod loader;
mod member;
mod options;
mod processor;
mod reach;
mod reference;
mod results_version;
mod source_files;
#[cfg(test)]
mod tests;
mod tree;
mod unparsed;
mod validate;
mod warning;
mod worker;
mod xml;
mod xml_names;
mod xml_text;

pub use catalog::{LocalCopies, remember_working_directory};
pub use filter::FilterProcesses;
pub use kind::{Kind, SNIFFED_BYTES, classify};
pub use member::{Input, Outcome, Transformed};
pub use options::{Filter, Parser, Processing, StripSpace, Validation};
pub use processor::{Confinement, Processor};
pub use results_version::{format_2_results_version, results_version};
pub use source_files::{SourceFiles, decoded_place};
