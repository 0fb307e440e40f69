//! Collections as XPath's `fn:collection` and Saxon define them, as snapshots that can be mounted.
//!
//! Use it when a program must read many files that may change under it, or must know later exactly what it read.
//! A [`Snapshot`] has the names and bytes of one moment. You can compare it with a later one, keep it under a name,
//! and push it to other machines.
//!
//! ```
//! # let directory = tempfile::tempdir()?;
//! # let base = directory.path().to_str().ok_or("no text")?;
//! # std::fs::create_dir(format!("{base}/plays"))?;
//! # std::fs::write(format!("{base}/plays/hamlet.xml"), "<play/>")?;
//! let context = collectionfs::Context::builder().base_uri(base).build()?;
//! let snapshot = context.snapshot(Some("plays?select=*.xml;recurse=yes"))?;
//!
//! std::fs::remove_dir_all(format!("{base}/plays"))?;
//! for item in &snapshot {
//!     assert_eq!(item?.text()?, "<play/>");
//! }
//! println!("read snapshot {}", snapshot.id()?);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Context`] maps URIs to snapshots, and gives the same answer each time it is asked. No mount is needed, but
//! [`Context::mount`] shows the same snapshots to every other program. A URI takes the options that the
//! `collectionfs` program does. It names a directory, a catalog, an archive, a git revision, an S3 prefix, a pushed
//! snapshot, or whatever a custom [`Resolver`] serves:
//!
//! ```
//! use collectionfs::{Context, Kind, Listing, Request, Resolver, Result};
//!
//! struct Greetings;
//!
//! impl Resolver for Greetings {
//!     fn resolve(&self, _: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
//!         listing.add_bytes("en.xml", "<hello/>")?;
//!         listing.add_bytes("fr.txt", "bonjour")
//!     }
//! }
//!
//! let context = Context::builder()
//!     .resolver("greet", Greetings)
//!     .collection("documents", "greet:all?select=*.xml")
//!     .alias("http://example.org/greetings", "documents")
//!     .build()?;
//!
//! let items = context.collection(Some("http://example.org/greetings"))?;
//! assert_eq!(items.len(), 1);
//! assert_eq!((items[0].kind(), items[0].text()?.as_str()), (Kind::Xml, "<hello/>"));
//! # Ok::<(), collectionfs::Error>(())
//! ```
//!
//! Warnings go to the [`log`] crate. Members are parsed in worker processes, which are further
//! copies of your own executable that this crate takes over before `main`. So it must be linked
//! into the executable, and not into a library that is loaded later.
//!
//! The default feature `cli` builds the program. With `default-features = false`, `clap` and the other crates that
//! only the program needs are left out.

#![warn(missing_debug_implementations, missing_docs)]
// Parts of the lower modules serve only the program.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
mod capture;
#[cfg(feature = "cli")]
mod cli;
mod collection;
mod config;
mod daemon;
mod export;
mod fs;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod local;
mod remote;
mod resolve;
mod snapshot;
mod upgrade;
mod uri;

pub use api::{Context, ContextBuilder, Difference, Digest, Item, ItemReader, Items, Mount, Snapshot};
/// For this crate's own binary. It is no part of the API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as run_program;
pub use collectionfs_common::error::{Error, ErrorKind, Result};
pub use collectionfs_xml::Kind;
pub use resolve::{Listing, Request, Resolver};
