//! Runs an ordinary filter, which is started once for each member.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use collectionfs_common::error::{Diagnostic, Error, Result, Severity, cause, may_pass};
use collectionfs_common::limits::{Limits, exceeded, show_size};
use collectionfs_common::program::{Reaper, Running, Transcript};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};

use super::exchange::{FilterResult, Member};
use super::report::Report;
use crate::options::Filter;

#[derive(Default)]
pub struct CommandRunner {
    /// Starting a reaper takes as long as a quick command does, so each is used for many commands.
    idle_reapers: Mutex<Vec<Arc<Reaper>>>,
}

impl CommandRunner {
    /// Fails if the command cannot be started.
    pub fn run(&self, filter: &Filter, member: Member, limits: &Limits) -> Result<FilterResult> {
        let reaper = self.idle_reapers.lock().pop();
        let reaper = reaper.map_or_else(Reaper::new, Ok)?;
        let mut command = filter.to_command();
        command.env("COLLECTION_MEMBER", OsStr::from_bytes(member.name));
        command.env("COLLECTION_MEMBER_URI", member.uri.unwrap_or_default());
        let input = as_file(member.bytes).map_err(Error::unreadable)?;
        let limit = (limits.process_time, "process-time");
        let mut running = Running::watched_by(reaper.clone(), command, input.into(), limit)?;

        let (mut output, mut stdout) = (Vec::new(), Transcript::default());
        let mut limited = running.by_ref().take(limits.parsed_size.saturating_add(1));
        let read = match filter.only_checks {
            true => io::copy(&mut limited, &mut stdout),
            false => limited.read_to_end(&mut output).map(|count| count as u64),
        };
        let (stderr, exit_code) = (running.take_stderr(), running.exit_code());
        drop(running);
        self.idle_reapers.lock().push(reaper);

        let report = Report { filter, member };
        Ok(match read {
            Ok(count) if count > limits.parsed_size => too_much_output(limits),
            Ok(_) => {
                // A check that passes may print anything, as `jq -e` prints `true`. A line with a position is a finding.
                let mut printed = report.findings(&stdout, Severity::Warning);
                printed.retain(|finding| finding.position.is_some());
                let findings = merged(printed, report.findings(&stderr, Severity::Warning));
                FilterResult::Finished { output, findings, exit_code: None }
            }
            Err(error) => {
                let [printed, said] = [&stdout, &stderr].map(|stream| report.findings(stream, Severity::Error));
                let mut findings = merged(printed, said);
                if filter.only_checks && exit_code.is_some() && !findings.is_empty() {
                    // The check failed, so its report has the reason, even if it calls every line a warning.
                    if !findings.iter().any(Diagnostic::is_error) {
                        findings.iter_mut().for_each(|finding| finding.severity = Severity::Error);
                    }
                    return Ok(FilterResult::Finished { output, findings, exit_code });
                }
                let printed = stdout.tail_line().map(|words| format!("; it printed: {words}")).unwrap_or_default();
                FilterResult::Failed { why: cause(&error) + &printed, repeatable: !may_pass(&error) }
            }
        })
    }
}

pub fn too_much_output(limits: &Limits) -> FilterResult {
    let why = exceeded(format_args!("it wrote more than {}", show_size(limits.parsed_size)), "parsed-size");
    FilterResult::Failed { why, repeatable: true }
}

/// The findings of standard output, and then those of standard error, unless they only repeat them.
fn merged(mut printed: Vec<Diagnostic>, said: Vec<Diagnostic>) -> Vec<Diagnostic> {
    if printed != said {
        printed.extend(said);
    }
    printed
}

/// The member as a file in memory. Unlike a pipe, a file needs no thread to write it, and the command may leave it
/// unread or read it twice through `/dev/stdin`.
fn as_file(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("member", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes).and_then(|()| file.rewind())?;
    Ok(file)
}
