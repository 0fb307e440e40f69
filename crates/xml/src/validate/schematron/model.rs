//! A compiled schema.

use collectionfs_common::error::Severity;

use super::message::Message;
use super::xpath::{Environment, Expression, MatchPattern, PatternIndex};

pub struct Schematron {
    pub(super) environment: Environment,
    pub(super) rule_sets: Vec<RuleSet>,
    /// Set if this schema lacks the phase that was asked for, so that its default phase was compiled instead. It is the
    /// error to give if no other schema has that phase either.
    pub missing_phase: Option<String>,
}

/// The rules of all the active patterns that apply to the same documents.
pub struct RuleSet {
    /// Gives the URIs of those documents. `None` stands for the member itself.
    pub documents: Option<Expression>,
    /// In the schema's order.
    pub rules: Vec<Rule>,
    pub index: PatternIndex,
}

impl RuleSet {
    pub fn new(documents: Option<Expression>, rules: Vec<Rule>) -> Self {
        Self { documents, index: PatternIndex::new(rules.iter().map(|rule| &rule.context)), rules }
    }
}

pub struct Rule {
    /// The number of its pattern. Only the first rule of a pattern that matches a node fires.
    pub pattern: usize,
    pub context: MatchPattern,
    pub variables: Vec<usize>,
    pub assertions: Vec<Assertion>,
}

/// An `assert` or a `report`.
pub struct Assertion {
    pub test: Expression,
    /// A `report` gives a finding when its test is true, and an `assert` when it is false.
    pub is_report: bool,
    pub severity: Severity,
    /// Its own id, or else its rule's.
    pub id: Option<Box<str>>,
    /// Selects the node at which the finding is placed.
    pub subject: Option<Expression>,
    /// Its text, followed by that of its diagnostics.
    pub message: Message,
}
