//! Validation inside a worker, against XSD, RELAX NG, Schematron or a DTD.

mod authored;
mod cached;
mod choice;
pub mod dtd;
mod files;
mod messages;
mod outline;
mod relaxng;
mod rules;
mod schema;
mod schematron;
mod validator;
mod xsd;

pub use choice::models;
pub use outline::outline;
pub use validator::{Schemas, Validator};
