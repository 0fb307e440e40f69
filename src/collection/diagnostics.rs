//! What a collection says of its bad members and its warnings.

use std::collections::HashSet;

use collectionfs_common::error::{Error, Result, tally};
use collectionfs_common::text::count;

use crate::capture::{Draft, Scope};
use crate::uri::OnError;

/// The reason to fail a draft that has a bad member, if `on-error` says to.
pub fn refusal(draft: &Draft, on_error: OnError) -> Result<Option<Error>> {
    let totals = draft.rows.totals();
    if on_error != OnError::Fail || totals.dropped == 0 {
        return Ok(None);
    }
    let first = draft.dropped(&Scope::Everything)?.first().map(ToString::to_string).unwrap_or_default();
    let more = match totals.dropped - 1 {
        0 => String::new(),
        count => format!(" (and {count} more, which `collectionfs check` lists)"),
    };
    // A warning about the source, such as the Finder's files in an archive, may name the real cause.
    let notes: String = tally(&draft.warnings).iter().map(|note| format!("; note: {note}")).collect();
    let error = Error::unavailable(format!("{first}{more}; with `on-error=warning`, bad members are dropped{notes}"));
    Ok(Some(if totals.retries == totals.dropped { error.transient() } else { error }))
}

/// Logs each problem and each kind of warning once, for as long as it lasts.
#[derive(Default)]
pub struct DiagnosticLog {
    problems: HashSet<String>,
    warnings: HashSet<String>,
}

impl DiagnosticLog {
    /// Logs what is new, and returns every warning about `covered`, the part of the draft that the last capture scanned.
    pub fn report(
        &mut self,
        collection: &str,
        draft: &Draft,
        covered: &Scope,
        on_error: OnError,
    ) -> Result<Vec<String>> {
        let warn = |line: &String| log::warn!("{collection}: {line}");
        if on_error != OnError::Ignore {
            let dropped = draft.dropped(&Scope::Everything)?.into_iter().map(|problem| format!("dropped {problem}"));
            let lines: Vec<String> = dropped.chain(draft.skipped.values().map(ToString::to_string)).collect();
            lines.iter().filter(|line| !self.problems.contains(*line)).for_each(warn);
            self.problems = lines.into_iter().collect();
        }
        let warnings = [draft.warnings(covered)?, first_member_warnings(draft, covered)?].concat();
        warnings.iter().filter(|(message, _)| !self.warnings.contains(message)).for_each(|(_, line)| warn(line));
        if *covered == Scope::Everything {
            self.warnings.clear();
        }
        self.warnings.extend(warnings.iter().map(|(message, _)| message.clone()));
        Ok(warnings.into_iter().map(|(_, line)| line).collect())
    }
}

/// The first warnings that filters and rules gave in `scope`, and the number of the rest, in the form of
/// [`Draft::warnings`]. A corpus may have thousands, which would drown the log.
fn first_member_warnings(draft: &Draft, scope: &Scope) -> Result<Vec<(String, String)>> {
    const MAX_LOGGED: usize = 10;
    let (mut lines, mut more) = (Vec::new(), 0);
    draft.select(
        scope,
        |totals| totals.warnings > 0,
        |row| {
            for warning in row.findings().filter(|finding| !finding.is_error()) {
                if lines.len() < MAX_LOGGED { lines.push(warning.to_string()) } else { more += 1 }
            }
        },
    )?;
    lines.extend((more > 0).then(|| format!("and {}, which `collectionfs check` lists", count(more, "more warning"))));
    Ok(lines.into_iter().map(|line| (line.clone(), line)).collect())
}
