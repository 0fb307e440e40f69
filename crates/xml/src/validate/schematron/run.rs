//! Applies a schema's rules to a document.

use collectionfs_common::error::{Diagnostic, Severity};
use collectionfs_common::uri::show_url;
use url::Url;

use super::model::{Assertion, Rule, RuleSet, Schematron};
use super::xpath::{Binding, Context, Document, Evaluator, Expression, Node, string_of};
use crate::loader::Loader;
use crate::tree::XmlTree;

impl Schematron {
    /// Adds what the rules find to the loader's findings, and the documents that they load to its dependencies.
    pub fn validate(&self, member: &XmlTree, url: &Url, loader: &mut Loader) {
        let root = Node::root_of(Document::new(url.clone(), &member.children));
        let statics = self.environment.static_context();
        let evaluator = Evaluator::new(&self.environment, root.document.clone(), loader);
        let context = evaluator.context(&statics);
        let mut run = Run { evaluator: &evaluator, context, root: root.clone(), binding: self.environment.binding };
        for set in &self.rule_sets {
            match &set.documents {
                None => run.walk(set, &root),
                Some(documents) => match run.load(documents) {
                    Ok(roots) => roots.iter().for_each(|root| run.walk(set, root)),
                    Err(why) => run.add(&root, Diagnostic::error(failure("the `documents`", documents, &why))),
                },
            }
        }
    }
}

struct Run<'a, 'l, 'c> {
    evaluator: &'c Evaluator<'a, 'l>,
    context: Context<'c>,
    /// The member's root.
    root: Node,
    binding: Binding,
}

impl<'a> Run<'a, '_, '_> {
    fn load(&mut self, documents: &'a Expression) -> Result<Vec<Node>, String> {
        let references = self.evaluator.evaluate(documents, &self.root, &mut self.context)?;
        let load = |reference| self.evaluator.load(&string_of(reference), &self.root.document.url);
        references.as_slice().iter().map(load).collect::<Result<_, _>>().map_err(|failure| failure.message)
    }

    fn walk(&mut self, set: &'a RuleSet, root: &Node) {
        for node in (0..root.document.entries.len()).map(|index| root.at(index)) {
            let mut fired = None;
            for rule in set.index.candidates(&node).iter().map(|&index| &set.rules[index]) {
                if fired != Some(rule.pattern) && self.matches(rule, &node) {
                    fired = Some(rule.pattern);
                    self.evaluator.forget(&rule.variables);
                    rule.assertions.iter().for_each(|assertion| self.check(assertion, &node));
                }
            }
        }
    }

    /// As in XSLT, a context that raises an error does not match. That skips a rule, so it is worth a warning.
    fn matches(&mut self, rule: &'a Rule, node: &Node) -> bool {
        rule.context.matches(node, self.evaluator, &mut self.context).unwrap_or_else(|why| {
            let message = failure("a rule was skipped here, since its context", &rule.context.expression, &why);
            self.add(node, Diagnostic::warning(message));
            false
        })
    }

    fn check(&mut self, assertion: &'a Assertion, node: &Node) {
        let Assertion { test, is_report, severity, id, subject, message } = assertion;
        let (evaluator, context) = (self.evaluator, &mut self.context);
        let (severity, text) = match evaluator.evaluate(test, node, context).and_then(|value| Evaluator::truth(&value))
        {
            Ok(truth) if truth != *is_report => return,
            Ok(truth) => match message.text(node, self.binding, evaluator, context) {
                text if text.is_empty() => {
                    (*severity, format!("the test {} is {truth} ({})", test.quoted, test.origin))
                }
                text => (*severity, text),
            },
            Err(why) => (Severity::Error, failure("the test", test, &why)),
        };
        let subject = subject.as_ref().and_then(|subject| evaluator.evaluate(subject, node, context).ok());
        let subject = subject.and_then(|value| Evaluator::nodes(value).ok()?.into_iter().next());
        self.add(
            subject.as_ref().unwrap_or(node),
            Diagnostic { severity, rule: id.clone(), ..Diagnostic::error(text) },
        );
    }

    fn add(&self, node: &Node, finding: Diagnostic) {
        let findings = &mut self.evaluator.loader.borrow_mut().findings;
        if node.document.serial == self.root.document.serial {
            return findings.add_at(node.location(), finding);
        }
        let finding = finding.at(node.location().position()).inside(&show_url(&node.document.url), None);
        findings.add_at(self.root.location(), finding);
    }
}

fn failure(what: &str, expression: &Expression, why: &str) -> String {
    format!("{what} {} ({}) cannot be evaluated: {why}", expression.quoted, expression.origin)
}
