//! What a check found in one collection, and whether the collection passes.

use std::collections::BTreeMap;

use blake3::Hash;
use collectionfs_common::error::{Diagnostic, Error, Result, Severity, Tally};
use collectionfs_common::text::count;
use collectionfs_common::uri;
use collectionfs_store::{Record, Summable};
use serde::{Serialize, Serializer};

use crate::config::Definition;
use crate::snapshot::{Retry, Row, RowTotals};
use crate::uri::{Layout, OnError, Options};

/// The rows that were checked, boiled down to what a report needs.
pub struct Checked {
    layout: Layout,
    stable: bool,
    pub totals: RowTotals,
    /// The id that a mount would have. `None` if only some members were checked.
    pub id: Option<Hash>,
    pub skipped: Vec<Diagnostic>,
    warnings: Tally,
    dropped: Vec<Diagnostic>,
    /// How many of the dropped members were refused for what they hold. The others could not be read or processed.
    invalid: u64,
    findings: Vec<Diagnostic>,
}

impl Checked {
    /// `warnings` are those about the source as a whole.
    pub fn new(layout: Layout, stable: bool, warnings: impl Iterator<Item = Diagnostic>) -> Self {
        let (totals, skipped, mut tally, dropped, findings): (_, _, Tally, _, _) = Default::default();
        warnings.for_each(|warning| tally.add(&warning));
        Self { layout, stable, totals, id: None, skipped, warnings: tally, dropped, invalid: 0, findings }
    }

    pub fn add(&mut self, row: Row) {
        self.totals.add(&row.totals());
        row.provenance.warnings().for_each(|warning| self.warnings.add(warning));
        self.findings.extend(row.findings().cloned());
        if let Err(dropped) = row.outcome {
            self.invalid += u64::from(dropped.retry == Retry::OnChange);
            self.dropped.push(dropped.error);
        }
    }
}

/// The field names are those of `check --json`.
#[derive(Default, PartialEq, Serialize)]
pub struct CheckReport {
    pub name: String,
    pub uri: Option<String>,
    options: BTreeMap<&'static str, String>,
    /// The options as they would be typed after `URI?` to get this result again.
    pub query: String,
    /// Whether members are parsed, and not only read.
    pub parsed: bool,
    /// The pin that the collection serves. If there is one, the source is not checked.
    pub snapshot: Option<String>,
    pub id: Option<String>,
    pub members: u64,
    pub bytes: u64,
    /// The warnings that are about no one place.
    pub warnings: Vec<String>,
    /// One for each entry of the source that is no member.
    problems: Vec<Problem>,
    #[serde(serialize_with = "findings_as_json")]
    pub findings: Vec<Diagnostic>,
    /// `None` if the source could not be checked.
    pub summary: Option<Summary>,
    /// Why the check fails.
    #[serde(serialize_with = "error_as_json")]
    pub error: Option<Error>,
    /// What the source has that is not a file at all, so that `on-error` does not apply.
    #[serde(skip)]
    pub skipped: Vec<Diagnostic>,
}

#[derive(PartialEq, Serialize)]
struct Problem {
    path: String,
    line: Option<u32>,
    column: Option<u32>,
    message: String,
    skipped: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Summary {
    errors: u64,
    warnings: u64,
    /// The members that were checked, and those of them that are invalid, or could not be read or processed.
    files: u64,
    invalid: u64,
    unreadable: u64,
}

impl CheckReport {
    /// `checked` is `None` for a collection that serves a pin.
    pub fn new(
        name: &str,
        definition: &Definition,
        checked: Result<Option<Checked>>,
        pin_warnings: &[String],
        is_strict: bool,
    ) -> Self {
        let mut report = Self { name: name.into(), snapshot: definition.snapshot.clone(), ..Self::default() };
        let mut on_error = OnError::Fail;
        if let Ok(uri) = &definition.uri {
            let mut options: Options = uri.options.clone();
            if let Ok(Some(checked)) = &checked {
                (options.stable, options.layout) = (Some(checked.stable), Some(checked.layout));
            }
            report.uri = Some(uri::without_credentials(&uri.source).into());
            (report.options, report.query) = (options.describe().into_iter().collect(), uri.typed(&options));
            (report.parsed, on_error) = (options.processing.parses(), options.on_error);
            report.warnings.clone_from(&uri.warnings);
        }
        report.warnings.extend_from_slice(pin_warnings);
        let passed = checked.and_then(|checked| match checked {
            Some(checked) => report.add(checked, on_error, is_strict),
            None if is_strict && !report.warnings.is_empty() => {
                Err(too_strict(&format!("it has {}", count(report.warnings.len() as u64, "warning"))))
            }
            None => Ok(()),
        });
        Self { error: passed.err().map(|error| error.at(name)), ..report }
    }

    /// Takes in what was found. The error is the reason why the collection fails.
    fn add(&mut self, checked: Checked, on_error: OnError, is_strict: bool) -> Result<()> {
        let Checked { totals, id, skipped, warnings, dropped, invalid, findings, .. } = checked;
        self.warnings.extend(warnings.lines().map(|(_, line)| line));
        if is_strict && id.is_some() && totals.members + totals.dropped == 0 && self.warnings.is_empty() {
            self.warnings.push("it has no members".into());
        }
        let problems = dropped.into_iter().map(|error| Problem::new(error, false));
        self.problems = problems.chain(skipped.iter().map(|error| Problem::new(error.clone(), true))).collect();
        (self.findings, self.skipped, self.members, self.bytes) = (findings, skipped, totals.members, totals.bytes);

        let total =
            |severity| self.findings.iter().filter(|it| it.severity == severity).map(Diagnostic::stands_for).sum();
        let (errors, warnings): (u64, u64) = (total(Severity::Error), total(Severity::Warning));
        let warnings = warnings + (self.warnings.len() + self.skipped.len()) as u64;
        collectionfs_common::error::merge_shared(&mut self.findings);
        let (files, unreadable) = (totals.members + totals.dropped, totals.dropped - invalid);
        let summary = self.summary.insert(Summary { errors, warnings, files, invalid, unreadable });
        if let Some(bad) = summary.bad_members().filter(|_| on_error == OnError::Fail) {
            return Err(Error::unavailable(format!("{bad}; with `on-error=warning`, bad members are dropped")));
        }
        self.id = id.map(|id| id.to_string());
        match summary.bad_members().or_else(|| (warnings > 0).then(|| format!("it has {}", count(warnings, "warning"))))
        {
            Some(why) if is_strict => Err(too_strict(&why)),
            _ => Ok(()),
        }
    }
}

fn too_strict(why: &str) -> Error {
    Error::unavailable(format!("{why}, which `--strict` does not allow"))
}

impl Problem {
    fn new(Diagnostic { place, position, message, .. }: Diagnostic, skipped: bool) -> Self {
        let (line, column) = position.unzip();
        Self { path: place, line, column, message, skipped }
    }
}

impl Summary {
    fn bad_members(&self) -> Option<String> {
        let verb = if self.invalid == 1 { "is" } else { "are" };
        let invalid = (self.invalid > 0).then(|| format!("{} {verb} invalid", count(self.invalid, "member")));
        let unreadable =
            (self.unreadable > 0).then(|| format!("{} cannot be read or processed", count(self.unreadable, "member")));
        invalid.into_iter().chain(unreadable).reduce(|first, second| format!("{first}, and {second}"))
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { errors, warnings, files, invalid, unreadable } = *self;
        write!(f, "{} and {} in {}", count(errors, "error"), count(warnings, "warning"), count(files, "file"))?;
        let kinds = [(invalid, "invalid"), (unreadable, "not read or processed")];
        kinds.iter().filter(|(number, _)| *number > 0).try_for_each(|(number, kind)| write!(f, "; {number} {kind}"))
    }
}

fn findings_as_json<S: Serializer>(findings: &[Diagnostic], serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct Finding<'a> {
        path: &'a str,
        line: Option<u32>,
        column: Option<u32>,
        severity: Severity,
        message: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        rule: Option<&'a str>,
    }
    serializer.collect_seq(findings.iter().map(|Diagnostic { severity, place, position, message, rule, .. }| {
        let (line, column) = position.unzip();
        Finding { path: place, line, column, severity: *severity, message, rule: rule.as_deref() }
    }))
}

fn error_as_json<S: Serializer>(error: &Option<Error>, serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct CheckError<'a> {
        code: Option<&'static str>,
        message: &'a str,
    }
    error.as_ref().map(|error| CheckError { code: error.kind().code(), message: error.message() }).serialize(serializer)
}
