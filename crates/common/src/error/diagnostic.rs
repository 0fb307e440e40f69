//! What is wrong or doubtful in one member, from the place where it is found to the place where it is printed.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::{count, line_and_column, one_line};

/// Line and column, from 1.
pub type Position = (u32, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The member cannot be served.
    Error,
    /// The member is served, but the user should know.
    Warning,
}

/// An error or a warning. It displays as `place:line:column: message`.
///
/// The store keeps these, field by field in this order, so a change to the fields is a change to its format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Diagnostic {
    pub severity: Severity,
    /// The path or URI of the file, already fit to show. It is empty until a caller that knows the file fills it in,
    /// and in a warning that is [tallied](Tally).
    pub place: String,
    pub position: Option<Position>,
    /// What happened and, where there is one, the fix.
    pub message: String,
    /// In a diagnostic that many members may share: this member's name, with any detail. The message names no member,
    /// so that equal ones can be counted and printed as one line.
    pub example: String,
    /// The id of the schema's rule that reported it, if the rule has one.
    pub rule: Option<Box<str>>,
}

impl Diagnostic {
    pub fn error(message: impl Display) -> Self {
        let (place, example) = Default::default();
        Self { severity: Severity::Error, place, position: None, message: message.to_string(), example, rule: None }
    }

    pub fn warning(message: impl Display) -> Self {
        Self { severity: Severity::Warning, ..Self::error(message) }
    }

    /// The last line of a list of findings that is cut short.
    pub fn unlisted(severity: Severity, number: u64) -> Self {
        let noun = if severity == Severity::Error { "more error" } else { "more warning" };
        Self { severity, ..Self::error(format_args!("and {}", count(number, noun))) }
    }

    /// How many findings this diagnostic stands for: one, unless it was made by [`Diagnostic::unlisted`].
    pub fn stands_for(&self) -> u64 {
        let number = self.message.strip_prefix("and ").and_then(|rest| rest.split(' ').next()?.parse().ok());
        number.filter(|&number| self.message == Self::unlisted(self.severity, number).message).unwrap_or(1)
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// Whether it is about one place in one file, and so is listed by itself. The other warnings are [tallied](Tally).
    pub fn is_finding(&self) -> bool {
        self.is_error() || !self.place.is_empty()
    }

    /// An error at a byte offset of `text`.
    pub fn error_at_offset(text: &str, offset: usize, message: impl Display) -> Self {
        let (line, column) = line_and_column(text, offset);
        Self::error(message).at((line as u32, column as u32))
    }

    #[must_use]
    pub fn at(self, position: impl Into<Option<Position>>) -> Self {
        Self { position: position.into(), ..self }
    }

    #[must_use]
    pub fn in_file(self, place: impl Into<String>) -> Self {
        Self { place: place.into(), ..self }
    }

    #[must_use]
    pub fn with_example(self, example: impl Into<String>) -> Self {
        Self { example: example.into(), ..self }
    }

    /// Reports a diagnostic of `file` at the `reference` by which another document loads that file.
    #[must_use]
    pub fn inside(self, file: &str, reference: Option<Position>) -> Self {
        let position = self.position.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default();
        Self { position: reference, message: format!("in {file}{position}: {}", self.message), ..self }
    }
}

impl Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place)?;
        if let Some((line, column)) = self.position {
            write!(f, ":{line}:{column}")?;
        }
        write!(f, ": {}", one_line(&self.message))
    }
}

/// Counts warnings by their message, and keeps the first example of each.
#[derive(Default)]
pub struct Tally(BTreeMap<String, (u64, String)>);

impl Tally {
    /// A [finding](Diagnostic::is_finding) is left out.
    pub fn add(&mut self, diagnostic: &Diagnostic) {
        if diagnostic.is_finding() {
            return;
        }
        let Diagnostic { message, example, .. } = diagnostic;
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

/// Keeps only the first of the findings that many members share, such as that their schema cannot be loaded, and adds
/// the number of the other members to its message.
pub fn merge_shared(findings: &mut Vec<Diagnostic>) {
    let mut repeats = BTreeMap::<String, u64>::new();
    findings.retain(|finding| {
        finding.example.is_empty()
            || *repeats.entry(finding.message.clone()).and_modify(|count| *count += 1).or_default() == 0
    });
    for finding in findings {
        if let Some(&others @ 1..) = repeats.get(&finding.message) {
            finding.message += &format!(" (and in {})", count(others, "other member"));
        }
    }
}

/// One line for each distinct message.
pub fn tally(warnings: &[Diagnostic]) -> Vec<String> {
    let mut tally = Tally::default();
    warnings.iter().for_each(|warning| tally.add(warning));
    tally.lines().map(|(_, line)| line).collect()
}
