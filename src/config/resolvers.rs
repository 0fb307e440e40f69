//! `[resolvers.SCHEME]`: the program that lists the collections with one URI scheme.

use std::path::{Path, PathBuf};

use collectionfs_common::error::Result;
use collectionfs_common::uri;

use super::table::TomlValue;

/// A program that prints a collection's members. It is run with no shell.
#[derive(Clone, Debug, PartialEq)]
pub struct ResolverCommand {
    /// The program and its first arguments. The collection's URI is added as the last.
    pub command: Vec<String>,
    /// The program's working directory.
    pub directory: PathBuf,
    /// Other users of a shared mount may see what the program lists.
    pub public: bool,
}

impl ResolverCommand {
    /// Reads one `[resolvers.SCHEME]` table of the file in `directory`.
    pub(super) fn read(value: TomlValue, directory: &Path) -> Result<Self> {
        if !uri::is_scheme(value.key) || value.key.eq_ignore_ascii_case("file") {
            return Err(value.error("a resolver's name must be a URI scheme, such as `db`, and not `file`"));
        }
        let table = value.table()?.only(&["command", "public"])?;
        let command = table.optional("command", |command| command.each(TomlValue::string))?.unwrap_or_default();
        if command.is_empty() {
            return Err(value.error("this resolver has no `command`; write it as [\"program\", \"argument\"]"));
        }
        let public = table.optional("public", TomlValue::flag)?.unwrap_or(false);
        Ok(Self { command, directory: directory.into(), public })
    }
}
