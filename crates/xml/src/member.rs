//! A member on its way into processing, and what comes out.

use std::borrow::Cow;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::files::FileDependency;

use super::kind::Kind;
use super::source_files::SourceFiles;

/// One member to process.
pub struct Input<'a> {
    /// Its absolute URI, if it has one. Relative references resolve against it.
    pub uri: Option<&'a str>,
    /// How messages name it.
    pub place: &'a str,
    /// Its path in its source.
    pub name: &'a [u8],
    pub kind: Kind,
    /// As [`classify`](crate::classify) gave it, with any `charset` parameter.
    pub media_type: &'a str,
    pub bytes: &'a [u8],
    /// The files beside a member that is not a local file. Relative references lead to these, and not to `uri`.
    pub source_files: Option<&'a dyn SourceFiles>,
}

/// A member in a new form.
pub struct Transformed {
    pub bytes: Vec<u8>,
    pub kind: Kind,
    pub media_type: Cow<'static, str>,
}

/// What became of a member.
pub struct Outcome {
    /// `None` if the member is accepted and keeps its bytes. An error refuses it.
    pub result: Result<Option<Transformed>, Diagnostic>,
    /// Every other file that was read, or looked for in vain, on the way to either result.
    pub inputs: Vec<FileDependency>,
    /// The paths of the [`SourceFiles`] that were read, or looked for in vain.
    pub source_files: Vec<Vec<u8>>,
    /// The same inputs would give the same result. That is not so after a crash or a time-out.
    pub repeatable: bool,
    /// Every warning and every error. The error in `result` stands for the first of them in a list of dropped members.
    pub diagnostics: Vec<Diagnostic>,
}
