//! XML Schema, by the `xsd-schema` crate.

mod compile;
mod gather;
mod walk;

pub use compile::{Xsd, compile};
