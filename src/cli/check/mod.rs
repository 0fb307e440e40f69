//! `check`: reads and processes collections with no mount, and reports what is wrong with them.
//!
//! A [`checker`] makes the [`report`] of one collection, and a [`printer`] shows it.

mod checker;
mod command;
mod github;
mod named_files;
mod only;
mod places;
mod printer;
mod report;
mod snippet;
mod watch;

pub use command::check;
