//! The limits that `[limits]` configures.

use std::fmt::Display;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// The value of `min_free` when none is configured. [`reserve_on`] then works the reserve out from the disk's size.
const AUTOMATIC_RESERVE: u64 = u64::MAX;

/// Each field is the key of the same name, with hyphens. Reaching a limit is allowed; passing it is not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// Members of one collection.
    pub members: u64,
    /// Directory levels above a member.
    pub directory_depth: u64,
    /// Bytes of a parsed member, a catalog or one line from a resolver command.
    pub parsed_size: u64,
    /// Nesting of XML and HTML elements, and of JSON arrays and objects.
    pub element_depth: u64,
    /// Bytes that entities and includes may add to one document.
    pub entity_expansion: u64,
    /// Bytes of memory to process one member.
    pub process_memory: u64,
    /// Time to process one member.
    pub process_time: Duration,
    /// How long an HTTP server may keep silent.
    pub http_timeout: Duration,
    /// How long a resolver command may run.
    pub command_timeout: Duration,
    /// Bytes that the entries of one archive may expand to.
    pub archive_expansion: u64,
    /// Bytes that are kept of what was fetched from remotes.
    pub cache_size: u64,
    /// Bytes left free on the store's disk. Read it through [`reserve_on`].
    pub min_free: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            members: 20_000_000,
            directory_depth: 256,
            parsed_size: 256 * MIB,
            element_depth: 2048,
            entity_expansion: 64 * MIB,
            process_memory: 2 * GIB,
            process_time: Duration::from_secs(60),
            http_timeout: Duration::from_secs(30),
            command_timeout: Duration::from_secs(60),
            archive_expansion: 16 * GIB,
            cache_size: 10 * GIB,
            min_free: AUTOMATIC_RESERVE,
        }
    }
}

impl Limits {
    pub fn check_members(&self, count: usize) -> Result<()> {
        match count as u64 > self.members {
            true => Err(Error::unavailable(exceeded(format_args!("more than {} members", self.members), "members"))),
            false => Ok(()),
        }
    }

    /// Bounds the files that a source goes through to choose its members. Many may not be selected, so a
    /// `members` below the default does not apply to them.
    pub fn check_candidates(&self, count: usize) -> Result<()> {
        Self { members: self.members.max(Self::default().members), ..Self::default() }.check_members(count)
    }

    pub fn check_directory_depth(&self, levels: usize) -> Result<()> {
        let max = self.directory_depth;
        match levels as u64 > max {
            true => {
                Err(Error::unavailable(exceeded(format_args!("more than {max} directory levels"), "directory-depth")))
            }
            false => Ok(()),
        }
    }
}

/// The bytes that `min_free` keeps free on a disk.
pub fn reserve_on(disk: &rustix::fs::StatVfs, min_free: u64) -> u64 {
    match min_free {
        AUTOMATIC_RESERVE => GIB.min(disk.f_blocks.saturating_mul(disk.f_frsize) / 20),
        given => given,
    }
}

/// The message for a limit that was passed, which names its key, as in `exceeded("more than 5 members", "members")`.
pub fn exceeded(what: impl Display, key: &str) -> String {
    format!("{what}; to allow it, raise `{key}` under [limits]")
}

/// A size as users write it in `[limits]`.
pub fn show_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// The refusal of elements, arrays or the like that are nested deeper than `element-depth`.
pub fn too_deep(what: &str, limits: &Limits) -> String {
    exceeded(format_args!("{what} are nested more than {} deep", limits.element_depth), "element-depth")
}
