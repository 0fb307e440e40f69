//! `check`: captures collections without storing them, and reports every problem.

use std::collections::BTreeMap;

use collectionfs_common::error::{Diagnostic, Error, Result, Severity};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, one_line};
use collectionfs_common::uri;
use collectionfs_store::Store;
use serde::Serialize;

use super::arguments::{CheckArguments, uri_text};
use super::exit::report;
use super::output::Out;
use super::progress::Bar;
use crate::capture::{Capture, Progress, Scope, Trust, Unwatched};
use crate::config::Definition;
use crate::resolve::{Environment, Session};
use crate::uri::OnError;

/// What was found in one collection. The field names are those of `check --json`.
#[derive(Default, Serialize)]
struct CheckReport {
    name: String,
    uri: Option<String>,
    options: BTreeMap<&'static str, String>,
    /// The options as they would be typed after `URI?` to get this result again.
    query: String,
    /// Whether members are parsed, and not only read.
    parsed: bool,
    /// The pin that the collection serves. If there is one, the source is not checked.
    snapshot: Option<String>,
    id: Option<String>,
    members: u64,
    bytes: u64,
    warnings: Vec<String>,
    /// One for each entry of the source that is no member.
    problems: Vec<Problem>,
    findings: Vec<Finding>,
    /// What a mount would fail with.
    error: Option<CheckError>,
}

/// A problem with one entry of the source.
#[derive(Serialize)]
struct Problem {
    path: String,
    line: Option<u32>,
    column: Option<u32>,
    message: String,
    /// Whether the entry is not a file at all, so that `on-error` does not apply.
    skipped: bool,
    /// The line that is printed without `--json`.
    #[serde(skip)]
    shown: String,
}

/// An error or a warning at one place in a member, or in a file that a member includes.
#[derive(Serialize)]
struct Finding {
    path: String,
    line: Option<u32>,
    column: Option<u32>,
    severity: Severity,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<Box<str>>,
    /// The line that is printed without `--json`.
    #[serde(skip)]
    shown: String,
}

impl From<Diagnostic> for Finding {
    fn from(finding: Diagnostic) -> Self {
        let label = if finding.is_error() { "" } else { "warning: " };
        let shown = Diagnostic { message: format!("{label}{}", finding.message), ..finding.clone() }.to_string();
        let Diagnostic { severity, place: path, position, message, rule, .. } = finding;
        let (line, column) = position.unzip();
        Self { path, line, column, severity, message, rule, shown }
    }
}

/// An error that fails a whole collection.
#[derive(Serialize)]
struct CheckError {
    code: Option<&'static str>,
    message: String,
}

/// Returns the exit code of the first collection that fails, or 0.
pub fn check(arguments: &CheckArguments, out: &mut Out) -> Result<u8> {
    let (config, environment) = arguments.config_flags.load()?;
    let collections = match arguments.uri.as_deref().map(uri_text) {
        None if arguments.config_flags.config.is_some() => config.collections.into_iter().collect(),
        uri => vec![config.select(uri.as_deref())?],
    };
    let mut code = 0;
    for (name, definition) in collections {
        let mut found = CheckReport { name, snapshot: definition.snapshot.clone(), ..CheckReport::default() };
        let failure = found.fill(&definition, &environment).map_err(|error| error.at(&found.name)).err();
        found.error =
            failure.as_ref().map(|error| CheckError { code: error.kind().code(), message: error.message().into() });
        if arguments.json {
            out.json_line(&found)?
        } else {
            found.print(out)?
        }
        out.flush()?;
        let own = report(&failure);
        code = if code == 0 { own } else { code };
    }
    Ok(code)
}

impl CheckReport {
    /// Captures the collection, and records what is found. The error is what a mount would fail with.
    fn fill(&mut self, definition: &Definition, environment: &Environment) -> Result<()> {
        let uri = definition.uri.as_ref().map_err(Error::clone)?;
        self.uri = Some(uri::without_credentials(&uri.source).into());
        (self.options, self.parsed) = (uri.options.describe().into_iter().collect(), uri.options.processing.parses());
        self.query = uri.typed(&uri.options);
        self.warnings = uri.warnings.clone();
        uri.warnings.iter().for_each(|warning| log::warn!("{}: {warning}", self.name));
        uri.options.validate()?;
        if definition.snapshot.is_some() {
            return Ok(());
        }
        let (session, progress) = (&Session::default(), &Progress::default());
        let (batch, trust) = (&Store::in_memory().batch(0), Trust::Strong);
        let capture = Capture { uri, environment, session, batch, is_dry_run: true, pool: None, progress, trust };
        let draft =
            Bar::during(|| Some(progress.get()), || capture.run(None, Scope::Everything, &mut Unwatched))?.draft;
        let warnings = draft.warnings(&Scope::Everything)?.into_iter().map(|(_, line)| line).collect::<Vec<_>>();
        warnings.iter().for_each(|warning| log::warn!("{}: {warning}", self.name));
        self.warnings.extend(warnings);
        let effective =
            crate::uri::Options { stable: Some(draft.stable), layout: Some(draft.layout), ..uri.options.clone() };
        (self.options, self.query) = (effective.describe().into_iter().collect(), uri.typed(&effective));
        let dropped = draft.dropped(&Scope::Everything)?.into_iter().map(|error| problem(&error, false));
        self.problems = dropped.chain(draft.skipped.values().map(|error| problem(error, true))).collect();
        self.findings = draft.findings(&Scope::Everything)?.into_iter().map(Finding::from).collect();
        let summary = capture.assemble(&draft, None)?.summary()?;
        (self.members, self.bytes) = (summary.members, summary.bytes);
        match draft.rows.totals().dropped {
            bad @ 1.. if uri.options.on_error == OnError::Fail => Err(Error::unavailable(format!(
                "{} cannot be read or processed; with `on-error=warning`, bad members are dropped",
                count(bad, "member")
            ))),
            _ => {
                self.id = Some(summary.id.to_string());
                Ok(())
            }
        }
    }

    fn print(&self, out: &mut Out) -> Result<()> {
        let Some(uri) = &self.uri else { return Ok(()) };
        out.line(format_args!("collection  {}", self.name))?;
        out.line(format_args!("  uri       {uri}"))?;
        out.line(format_args!("  options   {}", self.query))?;
        if let Some(pin) = &self.snapshot {
            return out.line(format_args!("  pin       {} (the source is left alone)", one_line(pin)));
        }
        if let Some(id) = &self.id {
            let depth = if self.parsed { "parsed" } else { "not parsed; `on-error=fail` would parse them" };
            out.line(format_args!("  members   {} ({}), {depth}", self.members, show_size(self.bytes)))?;
            out.line(format_args!("  id        {id}"))?;
        }
        self.findings.iter().try_for_each(|finding| out.line(&finding.shown))?;
        self.problems.iter().filter(|problem| problem.skipped).try_for_each(|problem| out.line(&problem.shown))
    }
}

fn problem(problem: &Diagnostic, skipped: bool) -> Problem {
    let (line, column) = problem.position.unzip();
    Problem {
        path: problem.place.clone(),
        line,
        column,
        message: problem.message.clone(),
        skipped,
        shown: problem.to_string(),
    }
}
