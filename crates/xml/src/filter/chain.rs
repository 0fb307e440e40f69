//! Gives a member to each of a collection's filters in turn.

use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{Diagnostic, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::limits::Limits;
use collectionfs_common::text::count;

use super::command::CommandRunner;
use super::exchange::{FilterResult, Member};
use super::inputs::FilterInputs;
use super::pool::{FilterProcesses, Pool};
use crate::findings::Findings;
use crate::kind::{classify, essence};
use crate::member::{Input, Outcome, Transformed};
use crate::options::{Filter, Processing};

/// A longer URI, as a `data:` one may be, is not passed on. It might not fit in the environment or in a pipe.
const MAX_URI_LENGTH: usize = 16 << 10;

/// The filters of one scan.
pub struct FilterChain {
    steps: Vec<Step>,
    excluded_paths: ExcludedPaths,
    commands: CommandRunner,
    pub processes: Arc<FilterProcesses>,
}

struct Step {
    filter: Filter,
    /// Set when the first member comes, since a scan may have none to filter.
    prepared: OnceLock<(FilterInputs, Option<Arc<Pool>>)>,
}

impl FilterChain {
    pub fn new(filters: &[Filter], excluded_paths: ExcludedPaths) -> Self {
        let steps = filters.iter().map(|filter| Step { filter: filter.clone(), prepared: OnceLock::new() }).collect();
        Self { steps, excluded_paths, commands: CommandRunner::default(), processes: Arc::default() }
    }

    /// Carries `outcome`, which the built-in steps made of `input`, through the filters until one refuses the member.
    /// Fails if a command cannot be started, since that would be so for every member.
    pub fn apply(&self, input: &Input, outcome: &mut Outcome, limits: &Limits) -> Result<()> {
        for Step { filter, prepared } in &self.steps {
            let Ok(transformed) = &mut outcome.result else { break };
            let (inputs, pool) = prepared.get_or_init(|| {
                let inputs = FilterInputs::of(filter, &self.excluded_paths);
                let pool = filter.persistent.then(|| self.processes.pool(filter, &inputs.dependencies, limits));
                (inputs, pool)
            });
            outcome.inputs.extend_from_slice(&inputs.dependencies);
            outcome.diagnostics.extend_from_slice(&inputs.warnings);

            let bytes = transformed.as_ref().map_or(input.bytes, |transformed| &transformed.bytes);
            let member = Member { name: input.name, uri: input.uri.filter(|uri| uri.len() <= MAX_URI_LENGTH), bytes };
            let result = match pool {
                Some(pool) => pool.run(member),
                None => self.commands.run(filter, member, limits),
            };
            match result.map_err(|error| error.at(filter.label()))? {
                FilterResult::Finished { output, mut findings, exit_code } => {
                    let refusal = refusal(filter, &findings, exit_code);
                    if refusal.is_none() && !filter.only_checks && output.is_empty() && !bytes.is_empty() {
                        findings.push(Diagnostic::warning("the result is empty, though the member was not"));
                    }
                    outcome.diagnostics.extend(attributed(filter, findings, input.place, bytes != input.bytes));
                    match refusal {
                        Some(refusal) => outcome.result = Err(refusal.in_file(input.place)),
                        None if filter.only_checks => {}
                        None => *transformed = Some(as_member(filter, output, input, transformed.take())),
                    }
                }
                FilterResult::Failed { why, repeatable } => {
                    outcome.result = Err(Diagnostic::error(format!("{}: {why}", filter.label())).in_file(input.place));
                    outcome.repeatable &= repeatable;
                }
            }
        }
        Ok(())
    }
}

/// The member's one line in a list of dropped members, if any of the findings is an error.
fn refusal(filter: &Filter, findings: &[Diagnostic], exit_code: Option<i32>) -> Option<Diagnostic> {
    let mut errors = findings.iter().filter(|finding| finding.is_error());
    let first = errors.next()?;
    let status = exit_code.map(|code| format!("it exited with status {code}; it said: ")).unwrap_or_default();
    let more = match errors.count() as u64 {
        0 => String::new(),
        others => format!(" (and {})", count(others, "more error")),
    };
    Some(Diagnostic::error(format!("{}: {status}{}{more}", filter.label(), first.message)).at(first.position))
}

/// The findings as they are listed: each names the member and the filter, and those past the limit are counted.
/// `was_changed` says that an earlier step gave the filter other bytes than the source has.
fn attributed(filter: &Filter, said: Vec<Diagnostic>, place: &str, was_changed: bool) -> Vec<Diagnostic> {
    let mut findings = Findings::default();
    for finding in said {
        let caveat = match was_changed && finding.position.is_some() {
            true => "; the position is in its input, which an earlier step changed",
            false => "",
        };
        findings.add(Diagnostic { message: format!("{} ({}{caveat})", finding.message, filter.label()), ..finding });
    }
    findings.finish(place).1
}

/// A filter's output as the member. It keeps the kind that it had `before`, unless the filter has an `extension`.
fn as_member(filter: &Filter, bytes: Vec<u8>, input: &Input, before: Option<Transformed>) -> Transformed {
    let (kind, media_type) = match (&filter.extension, before) {
        (Some(extension), _) => {
            classify(&Processing::default(), None, format!("member.{extension}").as_bytes(), &bytes)
        }
        (None, Some(before)) => (before.kind, before.media_type),
        (None, None) => (input.kind, essence(input.media_type).to_owned().into()),
    };
    Transformed { bytes, kind, media_type }
}
