//! ISO Schematron, on the XPath 2.0 engine of `xsd-schema`.
//!
//! [`source`] reads a schema's files, [`compile`] turns them into the [`model`], and [`run`] applies that to a document.
//! A document is walked once. The name of each node selects the rules that may apply, and their contexts are then
//! matched from the node upwards.

mod compile;
mod embedded;
mod message;
mod model;
mod run;
mod source;
mod xpath;

pub use embedded::Embedded;
pub use model::Schematron;
