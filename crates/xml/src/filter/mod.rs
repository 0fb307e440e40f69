//! Passes members through configured commands.
//!
//! A [`FilterChain`] gives a member to each of its filters in turn. An ordinary filter is [started for each
//! member](command), and a [`persistent`] one serves many from a [`pool`]. What either prints becomes [findings](report).

mod chain;
mod command;
mod exchange;
mod inputs;
mod persistent;
mod pool;
mod report;

pub use chain::FilterChain;
pub use pool::FilterProcesses;
