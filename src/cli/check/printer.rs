//! Prints a check's report in the format that was asked for.

use std::path::PathBuf;

use collectionfs_common::error::{Diagnostic, Result, Severity};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::one_line;

use super::github::{annotation, escape_commands};
use super::places::decoded;
use super::report::CheckReport;
use super::snippet::Snippets;
use crate::cli::arguments::{CheckArguments, CheckFormat};
use crate::cli::exit;
use crate::cli::output::Out;

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Json,
    Github,
    Lines,
    Snippets,
}

pub struct Printer<'a> {
    style: Style,
    working_directory: PathBuf,
    pub out: &'a mut Out,
}

impl<'a> Printer<'a> {
    pub fn new(arguments: &CheckArguments, out: &'a mut Out) -> Self {
        let style = match arguments.format {
            _ if arguments.json => Style::Json,
            CheckFormat::Github => Style::Github,
            CheckFormat::Text if out.is_terminal() => Style::Snippets,
            CheckFormat::Text | CheckFormat::Lines => Style::Lines,
        };
        Self { style, working_directory: std::env::current_dir().unwrap_or_else(|_| "/".into()), out }
    }

    /// Clears a terminal on which a person reads the reports, and says whether it did.
    pub fn clear_screen(&mut self) -> Result<bool> {
        let clears = self.style == Style::Snippets && std::env::var_os("TERM").is_some_and(|name| name != "dumb");
        if clears {
            self.out.bytes(b"\x1b[H\x1b[2J\x1b[3J")?;
            self.out.flush()?;
        }
        Ok(clears)
    }

    /// Returns the report's exit code.
    pub fn print(&mut self, report: &CheckReport) -> Result<u8> {
        // The runner reads standard error for commands too.
        let is_github = self.style == Style::Github;
        let for_log = |line: &str| if is_github { escape_commands(line) } else { line.to_owned() };
        for warning in &report.warnings {
            log::warn!("{}", for_log(&format!("{}: {warning}", report.name)));
        }
        match self.style {
            Style::Json => self.out.json_line(report)?,
            Style::Github => self.annotations(report)?,
            Style::Lines | Style::Snippets => self.text(report)?,
        }
        self.out.flush()?;
        Ok(exit::report(&report.error.as_ref().map(|error| error.clone().reworded(for_log(error.message())))))
    }

    fn annotations(&mut self, report: &CheckReport) -> Result<()> {
        let warnings = report.warnings.iter().map(|warning| Diagnostic::warning(format!("{}: {warning}", report.name)));
        // The findings already say why a collection that could be checked fails.
        let failure = report.error.iter().filter(|_| report.summary.is_none()).map(Diagnostic::error);
        let others: Vec<_> = skipped(report).chain(warnings).chain(failure).collect();
        for finding in report.findings.iter().chain(&others) {
            self.out.line(annotation(finding, report.uri.as_deref().unwrap_or_default(), &self.working_directory))?;
        }
        let summary = report.summary.map(|summary| format!("collection {}: {summary}", report.name));
        summary.map_or(Ok(()), |line| self.out.line(escape_commands(&one_line(&line))))
    }

    fn text(&mut self, report: &CheckReport) -> Result<()> {
        let (Some(uri), out) = (&report.uri, &mut *self.out) else { return Ok(()) };
        out.line(format_args!("collection  {}", one_line(&report.name)))?;
        out.line(format_args!("  uri       {uri}"))?;
        out.line(format_args!("  options   {}", one_line(&report.query)))?;
        if let Some(pin) = &report.snapshot {
            return out.line(format_args!("  pin       {} (the source is left alone)", one_line(pin)));
        }
        if let Some(id) = &report.id {
            let depth = if report.parsed { "parsed" } else { "not parsed; `on-error=fail` would parse them" };
            out.line(format_args!("  members   {} ({}), {depth}", report.members, show_size(report.bytes)))?;
            out.line(format_args!("  id        {id}"))?;
        }
        if self.style == Style::Snippets {
            let mut snippets = Snippets::new(out.has_colour(), out.width(), self.working_directory.clone());
            let skipped: Vec<_> = skipped(report).collect();
            for finding in report.findings.iter().chain(&skipped) {
                out.line(format_args!("\n{}", snippets.render(&decoded(finding))))?;
            }
            out.bytes(if report.findings.is_empty() && skipped.is_empty() { b"" } else { b"\n" })?;
        } else {
            report.findings.iter().chain(&report.skipped).try_for_each(|finding| out.line(as_line(finding)))?;
        }
        report.summary.map_or(Ok(()), |summary| out.line(format_args!("  summary   {summary}")))
    }
}

/// What was skipped fails no mount, so where a severity is shown it is a warning.
fn skipped(report: &CheckReport) -> impl Iterator<Item = Diagnostic> {
    report.skipped.iter().map(|entry| Diagnostic { severity: Severity::Warning, ..entry.clone() })
}

/// `path:line:column: message`, with `warning: ` before the message of a warning.
fn as_line(finding: &Diagnostic) -> String {
    let label = if finding.is_error() { "" } else { "warning: " };
    let rule = finding.rule.as_ref().map(|rule| format!(" [{rule}]")).unwrap_or_default();
    Diagnostic { message: format!("{label}{}{rule}", finding.message), ..decoded(finding) }.to_string()
}
