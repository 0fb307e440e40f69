//! XML Schema, by the `xsd-schema` crate. What that crate gets wrong is corrected here, from outside.
//!
//! [`gather`] reads a schema's files, [`components`] has the crate build them, and [`walk`] feeds it a document.

mod compile;
mod components;
mod datatypes;
mod gather;
mod messages;
mod recovery;
mod tidy;
mod walk;

pub use compile::{Xsd, compile};
