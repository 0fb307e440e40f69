//! A safe face for the system's libxml2. Only workers call it, since its hooks are process-wide.
//!
//! libxml2 opens no file and no socket itself: every load goes to a [`Handler`].

#![allow(unsafe_code)]

mod declarations;
mod handler;
mod hooks;
mod literals;
mod sax;
mod strings;
mod sys;
mod tag;
mod version;
mod xpath;

pub use declarations::external_id;
pub use handler::{AttributeType, Declaration, Handled, Handler, ParseFailure, Resource, Subject};
pub use hooks::OUT_OF_MEMORY_EXIT;
pub use literals::escape_parameter_entities;
pub use sax::parse;
pub use strings::utf8;
pub use tag::{RawName, StartTag};
pub use version::version;
pub use xpath::{Searchable, Selected};
