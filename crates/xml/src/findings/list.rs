//! Collects the errors and warnings of one member, and counts those that are too many to list.

use collectionfs_common::error::{Diagnostic, Position, Severity};
use collectionfs_common::uri::show_url;
use serde::{Deserialize, Serialize};
use url::Url;

use super::location::Location;
use crate::source_files::decoded_place;
use crate::warning::Warning;

/// The reason in each message about a remote file.
pub const NOT_FETCHED: &str = "only local files are loaded, never the network";

/// How many findings of one member are listed. The rest are counted.
pub const MAX_FINDINGS: usize = 100;

/// What has been found in one member. Any error refuses the member.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    /// A finding in another file has that file as its place, and comes with the position in the member that leads
    /// there. A finding in the member itself has no place until [`Findings::finish`].
    listed: Vec<(Diagnostic, Option<Position>)>,
    unlisted_errors: u64,
    unlisted_warnings: u64,
    /// The first error, as the member's line in a list of dropped members. Its position is in the member itself.
    refusal: Option<Diagnostic>,
    /// Each kind of warning once, with the detail of its first occurrence.
    warnings: Vec<(Warning, String)>,
}

impl Findings {
    /// Adds an error or a warning whose position, if it has one, is in the member itself.
    pub fn add(&mut self, finding: Diagnostic) {
        self.add_at(Location::default(), finding);
    }

    /// Adds an error or a warning about an element. A position that `finding` has must be in that element's file.
    pub fn add_at(&mut self, location: Location, finding: Diagnostic) {
        let finding = Diagnostic { position: finding.position.or(location.position()), ..finding };
        let included = location.other_file().map(|(file, include)| (show_url(file), include));
        if finding.is_error() && self.refusal.is_none() {
            self.refusal = Some(match &included {
                Some((file, include)) => finding.clone().inside(file, Some(*include)),
                None => finding.clone(),
            });
        }
        let (file, include) = included.unzip();
        self.list(finding.in_file(file.unwrap_or_default()), include);
    }

    /// Records an error that is about to end the parse of `file`, which the member loads. The callers add the chain
    /// of references to the error as it returns, and give the result to [`Findings::add_fatal`].
    pub fn add_cause(&mut self, file: &Url, error: &Diagnostic) {
        if !self.listed.iter().any(|(listed, _)| listed.is_error()) {
            self.list(error.clone().in_file(show_url(file)), None);
        }
    }

    /// Adds the error that ended the member's processing.
    pub fn add_fatal(&mut self, error: Diagnostic) {
        match self.listed.iter_mut().find(|(listed, _)| listed.is_error()).filter(|_| self.refusal.is_none()) {
            Some((_, reference)) => (*reference, self.refusal) = (error.position, Some(error)),
            None => self.add(error),
        }
    }

    /// Counts errors that a validator did not describe, since it had described as many as are listed.
    pub fn add_unlisted_errors(&mut self, number: u64) {
        self.unlisted_errors += number;
    }

    /// Says that a step was skipped or guessed. A second warning of one kind is left out.
    pub fn warn(&mut self, warning: Warning, detail: impl Into<String>) {
        if self.warnings.iter().all(|(known, _)| *known != warning) {
            self.warnings.push((warning, detail.into()));
        }
    }

    /// Adds all that `other` has found.
    pub fn extend(&mut self, other: Self) {
        other.listed.into_iter().for_each(|(finding, include)| self.list(finding, include));
        other.warnings.into_iter().for_each(|(warning, detail)| self.warn(warning, detail));
        self.unlisted_errors += other.unlisted_errors;
        self.unlisted_warnings += other.unlisted_warnings;
        self.refusal = self.refusal.take().or(other.refusal);
    }

    fn list(&mut self, finding: Diagnostic, include: Option<Position>) {
        if self.listed.len() < MAX_FINDINGS {
            return self.listed.push((finding, include));
        }
        if !finding.is_error() {
            self.unlisted_warnings += 1;
        } else if let Some(warning) = self.listed.iter().rposition(|(listed, _)| !listed.is_error()) {
            // Warnings must not hide the reason why the member is refused.
            self.listed.remove(warning);
            self.listed.push((finding, include));
            self.unlisted_warnings += 1;
        } else {
            self.unlisted_errors += 1;
        }
    }

    /// Whether a further error would only be counted, so that its wording is not worth any work.
    pub fn is_full(&self) -> bool {
        self.unlisted_errors > 0
    }

    pub fn has_errors(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.warnings.is_empty()
    }

    /// Call this for a member that is served unchanged, since its bytes do not depend on how it was parsed.
    pub fn drop_warnings_about_parsing(&mut self) {
        self.warnings.retain(|(warning, _)| !warning.is_about_parsing());
    }

    /// The error that refuses the member, if there is one, and every diagnostic. `member` is how messages name it.
    pub fn finish(self, member: &str) -> (Option<Diagnostic>, Vec<Diagnostic>) {
        let decoded = decoded_place(member);
        let placed = |(mut finding, include): (Diagnostic, Option<Position>)| {
            // Every member may name the same remote schema, and one `--map` mends them all.
            if finding.message.contains(NOT_FETCHED) {
                member.clone_into(&mut finding.example);
            }
            if finding.place.is_empty() {
                return finding.in_file(member);
            }
            let position = include.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default();
            Diagnostic { message: format!("{} (included from {decoded}{position})", finding.message), ..finding }
        };
        let mut all: Vec<Diagnostic> = self.listed.into_iter().map(placed).collect();
        for (severity, number) in [(Severity::Error, self.unlisted_errors), (Severity::Warning, self.unlisted_warnings)]
        {
            all.extend((number > 0).then(|| Diagnostic::unlisted(severity, number).in_file(member)));
        }
        if self.refusal.is_none() {
            all.extend(self.warnings.into_iter().map(|(warning, detail)| {
                let example = if detail.is_empty() { decoded.clone() } else { format!("{decoded}: {detail}") };
                Diagnostic::warning(warning.message()).with_example(example)
            }));
        }
        (self.refusal.map(|error| error.in_file(member)), all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_are_listed_and_errors_go_before_warnings() {
        let mut findings = Findings::default();
        (1..=120).for_each(|line| findings.add(Diagnostic::warning("odd").at((line, 1))));
        assert!(!findings.has_errors());
        (1..=103).for_each(|line| findings.add(Diagnostic::error("bad").at((line, 2))));
        let (refusal, all) = findings.finish("a.xml");
        assert_eq!(refusal.as_ref(), all.first());
        let last: Vec<String> = all[99..].iter().map(ToString::to_string).collect();
        assert_eq!(last, ["a.xml:100:2: bad", "a.xml: and 3 more errors", "a.xml: and 120 more warnings"]);
    }
}
