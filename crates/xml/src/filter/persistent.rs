//! One process of a persistent filter, and the lines of JSON that are exchanged with it.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;
use std::{env, fs};

use collectionfs_common::error::{Diagnostic, Error, IoContext, Result, Severity, cause};
use collectionfs_common::files::open_regular;
use collectionfs_common::limits::Limits;
use collectionfs_common::program::{Reaper, Running};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::command::too_much_output;
use super::exchange::{FilterResult, Member};
use super::report::{Report, shortened};
use crate::options::Filter;

const MAX_ANSWER_LENGTH: u64 = 16 << 20;
/// How many characters of a bad answer are quoted.
const MAX_QUOTED: usize = 200;
/// How long a process has to end by itself, once its standard input is closed.
const TIME_TO_END: Duration = Duration::from_millis(500);

#[derive(Serialize)]
struct Request<'a> {
    member: &'a str,
    uri: Option<&'a str>,
    input: &'a Path,
    output: &'a Path,
}

#[derive(Deserialize)]
struct Answer {
    findings: Vec<Finding>,
}

#[derive(Deserialize)]
struct Finding {
    message: String,
    severity: Option<Severity>,
    /// Signed, since Java's parsers give -1 for a position that they do not know.
    line: Option<i64>,
    column: Option<i64>,
}

impl From<Finding> for Diagnostic {
    fn from(Finding { message, severity, line, column }: Finding) -> Self {
        let [line, column] = [line, column].map(|number| u32::try_from(number?).ok().filter(|&number| number > 0));
        let error = Self::error(shortened(&message)).at(line.map(|line| (line, column.unwrap_or(1))));
        Self { severity: severity.unwrap_or(Severity::Error), ..error }
    }
}

/// How one request ended.
pub enum Exchange {
    Answered(FilterResult),
    /// The process died, stalled or answered nonsense, and must not be used again.
    Broken {
        why: String,
        /// The process failed before it read the request, so the member is not the cause.
        was_broken_before: bool,
    },
}

pub struct Process<'a> {
    filter: &'a Filter,
    limits: &'a Limits,
    running: BufReader<Running>,
    /// Holds the files `input` and `output`. It is removed after the process has ended.
    directory: TempDir,
}

impl<'a> Process<'a> {
    pub fn start(filter: &'a Filter, limits: &'a Limits) -> Result<Self> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let directory = tempfile::Builder::new().prefix("collectionfs-filter-").permissions(private).tempdir();
        let directory = directory.cannot("make a directory in", &env::temp_dir())?;
        let (reaper, limit) = (Reaper::removing(directory.path())?, (limits.process_time, "process-time"));
        let running = Running::watched_by(reaper, filter.to_command(), Stdio::piped(), limit)?;
        Ok(Self { filter, limits, running: BufReader::new(running), directory })
    }

    /// Fails only if the member cannot be written to the temporary directory.
    pub fn ask(&mut self, member: Member) -> Result<Exchange> {
        let [input, output] = ["input", "output"].map(|name| self.directory.path().join(name));
        // New files are quicker than truncated ones, and no member can be given the result of the one before.
        _ = (fs::remove_file(&input), fs::remove_file(&output));
        fs::write(&input, member.bytes).cannot("write", &input)?;
        let name = String::from_utf8_lossy(member.name);
        let request = Request { member: &name, uri: member.uri, input: &input, output: &output };
        let request = serde_json::to_string(&request).map_err(Error::other)? + "\n";

        let is_sent = self.running.get_mut().send(request.as_bytes()).is_ok();
        let answer = match self.answer() {
            Ok(answer) if !self.running.get_ref().has_unread_input() => answer,
            answer => {
                let why = answer.err().unwrap_or_else(|| "it answered before it had read the request".to_owned());
                let was_broken_before = !is_sent || self.running.get_ref().has_unread_input();
                return Ok(Exchange::Broken { why, was_broken_before });
            }
        };
        let mut findings: Vec<_> = answer.findings.into_iter().map(Diagnostic::from).collect();
        let is_wanted = !self.filter.only_checks && !findings.iter().any(Diagnostic::is_error);
        let stderr = self.running.get_mut().take_stderr();
        findings.extend(Report { filter: self.filter, member }.findings(&stderr, Severity::Warning));
        Ok(Exchange::Answered(match if is_wanted { self.read_output(&output) } else { Ok(Vec::new()) } {
            Ok(output) if output.len() as u64 > self.limits.parsed_size => too_much_output(self.limits),
            Ok(output) => FilterResult::Finished { output, findings, exit_code: None },
            Err(error) => {
                FilterResult::Failed { why: format!("its output cannot be read: {}", cause(&error)), repeatable: false }
            }
        }))
    }

    /// Reads one line. The error says what the process did instead of answering.
    fn answer(&mut self) -> Result<Answer, String> {
        let mut line = Vec::new();
        let read = self.running.by_ref().take(MAX_ANSWER_LENGTH).read_until(b'\n', &mut line);
        let problem = match (read, serde_json::from_slice(&line)) {
            (Err(error), _) => return Err(cause(&error)),
            (Ok(0), _) => "it ended without an answer".to_owned(),
            (Ok(_), Ok(answer)) if self.running.buffer().trim_ascii().is_empty() => return Ok(answer),
            (Ok(_), Ok(_)) => "it answered with more than one line".to_owned(),
            (Ok(_), Err(error)) => {
                let start: String = String::from_utf8_lossy(line.trim_ascii()).chars().take(MAX_QUOTED).collect();
                format!(r#"its answer is not one line of the form {{"findings": [...]}} ({error}); it starts: {start}"#)
            }
        };
        Err(self.running.get_ref().failure(problem).message().to_owned())
    }

    /// Reads at most one byte more than is allowed. A file that was not written is an empty result.
    fn read_output(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match open_regular(path) {
            Ok((file, _)) => {
                file.take(self.limits.parsed_size.saturating_add(1)).read_to_end(&mut bytes).map(|_| bytes)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(bytes),
            Err(error) => Err(error),
        }
    }

    /// Lets the process end by itself, so that it can clean up. Dropping it instead kills it at once.
    pub fn end(mut self) {
        self.running.get_mut().close_input_and_wait(TIME_TO_END);
    }
}
