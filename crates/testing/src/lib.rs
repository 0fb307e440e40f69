//! What the tests of several crates share: real S3 and web servers on loopback, a proxy that makes them misbehave, and
//! repeatable property tests.

#![allow(clippy::unwrap_used)]

pub mod proxy;
mod seed;
pub mod servers;

pub use seed::seeded;
