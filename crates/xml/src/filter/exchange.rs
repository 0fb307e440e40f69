//! What every kind of filter is given, and what it gives back.

use std::process::Command;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::program::configured_command;

use crate::options::Filter;

/// A member as a filter gets it.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    /// Its path in its source.
    pub name: &'a [u8],
    pub uri: Option<&'a str>,
    pub bytes: &'a [u8],
}

/// What one filter made of one member.
pub enum FilterResult {
    /// The filter ran to its end. Any error among the findings refuses the member.
    Finished { output: Vec<u8>, findings: Vec<Diagnostic>, exit_code: Option<i32> },
    /// The failure is `repeatable` if the same input would cause it again, which a time-out need not.
    Failed { why: String, repeatable: bool },
}

impl Filter {
    /// How messages name the filter.
    pub(super) fn label(&self) -> String {
        format!("the filter `{}`", self.name)
    }

    pub(super) fn to_command(&self) -> Command {
        configured_command(&self.command, &self.directory)
    }
}
