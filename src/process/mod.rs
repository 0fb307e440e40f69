//! From a member's bytes to the bytes served.

mod kind;

use std::borrow::Cow;
use std::path::PathBuf;

pub use kind::{Kind, SNIFFED_BYTES, classify};

use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::local::{Fence, Witness};
use crate::problem::Problem;
use crate::uri::Processing;

/// Changes whenever the same inputs may give other output, so that stored results are made again.
pub const REVISION: u32 = 1;

/// Where DTDs, entities, includes and schemas may load from, besides the member's own directory
/// and the system's XML catalog.
#[derive(Clone, Debug, Default)]
pub struct Confinement {
    /// The collection's directory and the `allow` directories.
    pub allowed: Vec<PathBuf>,
    pub fence: Fence,
}

/// One member to process.
pub struct Input<'a> {
    /// Its absolute URI, if it has one. Relative references resolve against it.
    pub uri: Option<&'a str>,
    /// How messages name it.
    pub place: &'a str,
    pub kind: Kind,
    /// As [`classify`] gave it, with any `charset` parameter.
    pub media_type: &'a str,
    pub bytes: &'a [u8],
}

/// A member in a new form.
pub struct Transformed {
    pub bytes: Vec<u8>,
    pub kind: Kind,
    pub media_type: Cow<'static, str>,
}

/// What became of a member.
pub struct Outcome {
    /// `None` if the member is sound and keeps its bytes.
    pub result: Result<Option<Transformed>, Problem>,
    /// Every other file that was read, or looked for in vain, on the way to either result.
    pub inputs: Vec<Witness>,
    /// The same inputs would give the same result: it was no crash or time-out.
    pub repeatable: bool,
}

/// Processes the members of one collection, from any number of threads.
pub struct Processor {
    options: Processing,
}

impl Processor {
    /// Starts no worker and does no I/O: a capture may find nothing to process.
    pub fn new(options: &Processing, _confinement: Confinement, _limits: &Limits) -> Self {
        Self { options: options.clone() }
    }

    /// Whether members of this kind must go through [`Processor::process`].
    pub fn handles(&self, kind: Kind) -> bool {
        self.options.parses() && kind != Kind::Binary
    }

    /// Fails only for a fault that is the collection's and not the member's, such as a bad `schema`.
    pub fn process(&self, _input: &Input) -> Result<Outcome> {
        Err(Error::invalid("options that parse members are not supported yet"))
    }
}
