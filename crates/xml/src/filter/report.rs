//! Reads what a filter printed as findings, one for each line.

use collectionfs_common::error::{Diagnostic, Position, Severity};
use collectionfs_common::program::Transcript;
use collectionfs_common::text::count;

use super::exchange::Member;
use crate::options::Filter;

/// A finding's message is cut after this many bytes.
const MAX_MESSAGE_LENGTH: usize = 4096;

/// Reads one filter's report on one member.
pub struct Report<'a> {
    pub filter: &'a Filter,
    pub member: Member<'a>,
}

impl Report<'_> {
    /// A finding of this severity for each line that is not blank. A line that starts with `warning:` is a warning.
    pub fn findings(&self, stream: &Transcript, severity: Severity) -> Vec<Diagnostic> {
        let (text, unread_lines) = stream.first_lines();
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let mut findings: Vec<_> = lines.map(|line| self.finding(line, severity)).collect();
        if unread_lines > 0 {
            let message = format!("the report is cut short by {}", count(unread_lines, "line"));
            // It goes first, so that it is among the findings that are listed.
            findings.insert(0, Diagnostic { severity, ..Diagnostic::error(message) });
        }
        findings
    }

    fn finding(&self, line: &str, severity: Severity) -> Diagnostic {
        let (position, text) = self.split(line).map_or((None, line), |(position, text)| (Some(position), text));
        let finding = match text.split_at_checked("warning:".len()) {
            Some((start, rest)) if start.eq_ignore_ascii_case("warning:") && !rest.is_empty() => {
                Diagnostic::warning(shortened(rest.trim_start()))
            }
            _ => Diagnostic { severity, ..Diagnostic::error(shortened(text)) },
        };
        finding.at(position)
    }

    /// The position and the text of a line that starts with `[NAME:]LINE[:COLUMN]:`.
    fn split<'l>(&self, line: &'l str) -> Option<(Position, &'l str)> {
        // The member's own names are tried first, since they may hold colons, digits and spaces.
        let own_names = [self.member.uri, str::from_utf8(self.member.name).ok()].into_iter().flatten();
        let after_own_name = own_names.filter_map(|name| line.strip_prefix(name)?.strip_prefix(':'));
        after_own_name.chain([line]).find_map(position_at_start).or_else(|| {
            let mut colons = line.match_indices(':').map(|(at, _)| (&line[..at], &line[at + 1..]));
            let (name, found) = colons.find_map(|(name, rest)| Some((name, position_at_start(rest)?)))?;
            // "done at 12:30: all is well" has no position.
            let is_name = !name.contains(": ") && (!name.contains(' ') || name.contains(['.', '/']));
            (is_name && !self.is_input(name)).then_some(found)
        })
    }

    /// Whether `name` is one of the filter's own files, such as its stylesheet. A line of that is not the member's.
    fn is_input(&self, name: &str) -> bool {
        let path = self.filter.directory.join(name.strip_prefix("file:").unwrap_or(name));
        self.filter.inputs.iter().any(|input| path.starts_with(input) && path.is_file())
    }
}

/// Splits `LINE[:COLUMN]:` from the start of `text`. Without a column, the position is the start of the line.
fn position_at_start(text: &str) -> Option<(Position, &str)> {
    let (line, rest) = number_at_start(text)?;
    let (column, rest) = number_at_start(rest).unwrap_or((1, rest));
    Some(((line, column.max(1)), rest.trim_start())).filter(|(_, rest)| line > 0 && !rest.is_empty())
}

fn number_at_start(text: &str) -> Option<(u32, &str)> {
    let (digits, rest) = text.split_once(':').filter(|(digits, _)| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some((digits.parse().ok()?, rest))
}

pub fn shortened(message: &str) -> String {
    match message.len() > MAX_MESSAGE_LENGTH {
        true => format!("{}…", &message[..message.floor_char_boundary(MAX_MESSAGE_LENGTH)]),
        false => message.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_read_from_the_start_of_a_line() {
        let directory = std::path::PathBuf::from(env!("CARGO_MANIFEST_DIR"));
        let filter = &Filter { inputs: vec![directory.join("src")], directory, ..Filter::default() };
        let report = Report { filter, member: Member { name: b"act 1:2: x", uri: Some("http://h:80/a"), bytes: b"" } };
        for (line, position, message) in [
            ("3: bad", Some((3, 1)), "bad"),
            ("3:14:bad: 1:2: worse", Some((3, 14)), "bad: 1:2: worse"),
            ("-:3: parser error : bad", Some((3, 1)), "parser error : bad"),
            ("file:/dev/stdin:3:14: error: bad", Some((3, 14)), "error: bad"),
            ("my play.xml:3:0: bad", Some((3, 1)), "bad"),
            ("act 1:2: x:3:14: bad", Some((3, 14)), "bad"),
            ("http://h:80/a:3:14: bad", Some((3, 14)), "bad"),
            ("error 3: bad", None, "error 3: bad"),
            ("note: see a.xml:3: there", None, "note: see a.xml:3: there"),
            ("done at 12:30: well", None, "done at 12:30: well"),
            ("src/lib.rs:3: in the filter's own input", None, "src/lib.rs:3: in the filter's own input"),
            ("0: bad", None, "0: bad"),
            ("99999999999: bad", None, "99999999999: bad"),
            ("3:", None, "3:"),
        ] {
            assert_eq!(report.finding(line, Severity::Error), Diagnostic::error(message).at(position), "{line}");
        }
        assert_eq!(report.finding("a:3:4: Warning: odd", Severity::Error), Diagnostic::warning("odd").at((3, 4)));
    }
}
