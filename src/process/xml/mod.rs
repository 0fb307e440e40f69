//! XML documents inside a worker: reading, including, validating and writing.

pub mod builder;
mod expansion;
pub mod names;
pub mod read;
mod relative;
mod schemas;
pub mod tree;
pub mod validate;
pub mod write;
pub mod xinclude;
mod xpointer;
