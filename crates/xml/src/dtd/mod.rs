//! DTDs that members share, each read once by a worker.
//!
//! With DITA or JATS nearly all the time of a parse goes to the DTD, and libxml2 cannot share a DTD between
//! parses. So a worker keeps the declarations, and in place of the DTD gives each member only those that it uses.

mod cache;
mod flat;

pub use cache::{DtdCache, DtdKey, SharedDtd};
pub use flat::FlatDtd;
