//! The resolver-command source: a program that prints a collection's members as JSON Lines.

use std::path::PathBuf;

use super::listing::{Listing, Request, Resolver};
use crate::error::{Error, Result};

/// Runs a program, with no shell, and lists what it prints.
pub struct CommandResolver {
    /// The program and its first arguments. The collection's URI is added as the last.
    pub command: Vec<String>,
    /// The program's working directory.
    pub directory: PathBuf,
    /// Other users of a shared mount may see what it lists.
    pub public: bool,
}

impl Resolver for CommandResolver {
    fn resolve(&self, _request: &Request<'_>, _listing: &mut Listing<'_>) -> Result<()> {
        Err(Error::unavailable("resolver commands are not supported yet"))
    }
}
