//! From a member's bytes to the bytes served.
//!
//! Start at [`Processor`], which runs in the caller's process. It checks JSON and decodes text itself, sends XML and
//! HTML to a [`worker`], and last runs the [`filter`]. [`xml`], [`html`], [`validate`] and [`dtd`] run only in workers,
//! where each file that they need is read through the [`loader`].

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
pub use member::Input;
pub use options::{Filter, Parser, Processing, StripSpace, Validation};
pub use processor::{Confinement, Processor};
pub use results_version::results_version;
pub use source_files::SourceFiles;
