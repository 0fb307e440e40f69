//! XML documents inside a worker: reading, including and writing.

pub mod builder;
pub mod dtd_facts;
mod expansion;
mod explain;
pub mod read;
pub mod reader;
mod relative;
pub mod sink;
pub mod source;
pub mod write;
pub mod xinclude;
pub mod xpointer;
