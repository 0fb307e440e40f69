//! What is wrong with a member, and where in it. The caller adds the member's name.

use std::fmt::Display;

use collectionfs_common::limits::{Limits, exceeded};
use collectionfs_common::text::line_and_column;
use serde::{Deserialize, Serialize};

/// Line and column, from 1.
pub type Position = (u32, u32);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    pub position: Option<Position>,
    pub message: String,
}

impl Fault {
    pub fn new(message: impl Display) -> Self {
        Self { position: None, message: message.to_string() }
    }

    pub fn at(position: Position, message: impl Display) -> Self {
        Self { position: Some(position), message: message.to_string() }
    }

    pub fn at_offset(text: &str, offset: usize, message: impl Display) -> Self {
        let (line, column) = line_and_column(text, offset);
        Self::at((line as u32, column as u32), message)
    }

    /// A fault of `file`, as a fault of the document that refers to that file.
    pub fn inside(self, file: &str, reference: Option<Position>) -> Self {
        let position = self.position.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default();
        Self { position: reference, message: format!("in {file}{position}: {}", self.message) }
    }
}

pub fn too_deep(what: &str, limits: &Limits) -> String {
    exceeded(format_args!("{what} are nested more than {} deep", limits.element_depth), "element-depth")
}
