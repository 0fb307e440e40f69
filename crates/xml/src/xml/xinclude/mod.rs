//! XInclude 1.0. libxml2's own gets `xml:base` wrong, and carries on after errors.

mod ancestry;
mod directive;
mod expand;
mod ignored;

pub use expand::expand;
