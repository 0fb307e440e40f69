//! What is wrong with one member.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::one_line;

/// Why a member is dropped or skipped. It displays as `place:line:column: message`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// The member's path or URI, already fit to show.
    pub place: String,
    /// Line and column in the member, from 1.
    pub position: Option<(u32, u32)>,
    pub message: String,
}

impl Problem {
    pub fn new(place: impl Into<String>, message: impl Display) -> Self {
        Self { place: place.into(), position: None, message: message.to_string() }
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place)?;
        if let Some((line, column)) = self.position {
            write!(f, ":{line}:{column}")?;
        }
        write!(f, ": {}", one_line(&self.message))
    }
}
