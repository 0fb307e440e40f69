//! What is wrong with one member, and what a member gets less of than was asked for.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::{count, one_line};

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

/// A result that is served, but is less than was asked for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Warning {
    /// What happened, and its fix. The text names no member, since equal messages are counted as one.
    pub message: String,
    /// The member that the warning is about, with any detail. Empty if it is about the whole collection.
    pub example: String,
}

/// Counts warnings by their message, and keeps the first example of each.
#[derive(Default)]
pub struct Tally(BTreeMap<String, (u64, String)>);

impl Tally {
    pub fn add(&mut self, Warning { message, example }: &Warning) {
        match self.0.get_mut(message) {
            Some((members, _)) => *members += 1,
            None => _ = self.0.insert(message.clone(), (1, example.clone())),
        }
    }

    /// Each message, with the line to print for it.
    pub fn lines(self) -> impl Iterator<Item = (String, String)> {
        self.0.into_iter().map(|(message, (members, example))| {
            let line = match (members, example.as_str()) {
                (_, "") => one_line(&message),
                (1, _) => one_line(&format!("{message} ({example})")),
                _ => one_line(&format!("{message} ({}, such as {example})", count(members, "member"))),
            };
            (message, line)
        })
    }
}

/// One line for each distinct message.
pub fn tally(warnings: &[Warning]) -> Vec<String> {
    let mut tally = Tally::default();
    warnings.iter().for_each(|warning| tally.add(warning));
    tally.lines().map(|(_, line)| line).collect()
}
