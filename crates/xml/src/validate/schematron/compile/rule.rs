//! Compiles a rule, with the abstract rules that it extends.

use collectionfs_common::error::{Diagnostic, Severity};

use super::Compiler;
use crate::validate::schematron::message::Message;
use crate::validate::schematron::model::{Assertion, Rule};
use crate::validate::schematron::source::Source;
use crate::validate::schematron::xpath::{MatchPattern, Origin};

const WARNING_WORDS: [&str; 7] = ["warn", "warning", "info", "information", "nonfatal", "caution", "hint"];
const ERROR_WORDS: [&str; 2] = ["error", "fatal"];

impl<'a> Compiler<'a> {
    pub(super) fn rule(&mut self, rule: &'a Source, pattern: &'a Source, number: usize) -> Result<Rule, Diagnostic> {
        let text = self.parameters.substitute(rule.required("context")?);
        let context = MatchPattern::new(&text, &rule.origin, &self.scope, &mut self.environment)?;
        let mut content = Vec::new();
        self.flatten(rule, pattern, &mut Vec::new(), &mut content)?;
        let (lets, assertions): (Vec<_>, Vec<_>) = content.into_iter().partition(|child| child.kind() == "let");
        let outer = self.scope.len();
        let variables = self.locals(&lets)?;
        let assertions = assertions.iter().map(|source| self.assertion(source, rule)).collect::<Result<_, _>>()?;
        self.scope.truncate(outer);
        Ok(Rule { pattern: number, context, variables, assertions })
    }

    /// Collects a rule's variables and assertions. `open` has the ids of the abstract rules that led to it.
    fn flatten(
        &self,
        rule: &'a Source,
        pattern: &'a Source,
        open: &mut Vec<&'a str>,
        content: &mut Vec<&'a Source>,
    ) -> Result<(), Diagnostic> {
        rule.allow_only(&["let", "assert", "report", "extends"])?;
        for child in &rule.children {
            match child.kind() {
                "let" | "assert" | "report" => content.push(child),
                "extends" => {
                    let id = child.required("rule")?;
                    if open.contains(&id) {
                        return Err(child.origin.error(format_args!("the rule `{id}` extends itself")));
                    }
                    // The standard looks only in the same pattern, but published schemas rely on the others too.
                    let mut rules = [pattern].into_iter().chain(&self.schema.children).flat_map(|it| it.all("rule"));
                    let missing = || child.origin.error(format_args!("no abstract rule has the id `{id}`"));
                    let extended = rules.find(|rule| rule.is_abstract() && rule.token("id") == Some(id));
                    open.push(id);
                    self.flatten(extended.ok_or_else(missing)?, pattern, open, content)?;
                    open.pop();
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn assertion(&mut self, source: &Source, rule: &Source) -> Result<Assertion, Diagnostic> {
        let test = self.expression(source.required("test")?, &source.origin)?;
        let subject =
            [source, rule].into_iter().find_map(|holder| Some((holder.attribute("subject")?, &holder.origin)));
        let subject = subject.map(|(text, origin)| self.expression(text, origin)).transpose()?;
        let mut texts = vec![source];
        for id in source.attribute("diagnostics").unwrap_or_default().split_ascii_whitespace() {
            let mut all = self.schema.all("diagnostics").flat_map(|diagnostics| diagnostics.all("diagnostic"));
            let missing = || source.origin.error(format_args!("no diagnostic has the id `{id}`"));
            texts.push(all.find(|diagnostic| diagnostic.token("id") == Some(id)).ok_or_else(missing)?);
        }
        let mut message = Message::default();
        for text in texts {
            message
                .append(&text.element, &text.origin.file, &mut |text, origin: &Origin| self.expression(text, origin))?;
        }
        let id = source.token("id").or(rule.token("id")).map(|id| self.parameters.substitute(id).into());
        Ok(Assertion {
            test,
            is_report: source.kind() == "report",
            severity: self.severity(source, rule),
            id,
            subject,
            message,
        })
    }

    /// The first attribute that names a severity decides. A `role` may also be any other label.
    fn severity(&self, assertion: &Source, rule: &Source) -> Severity {
        let labels = [assertion, rule].map(|source| ["severity", "role", "flag"].map(|name| source.token(name)));
        let mut words =
            labels.into_iter().flatten().flatten().map(|word| self.parameters.substitute(word).to_lowercase());
        match words.find(|word| WARNING_WORDS.iter().chain(&ERROR_WORDS).any(|known| known == word)) {
            Some(word) if WARNING_WORDS.contains(&word.as_str()) => Severity::Warning,
            _ => Severity::Error,
        }
    }
}
