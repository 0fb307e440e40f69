//! XSLT's match patterns, which are the contexts of rules and the `match` of keys.

use std::collections::HashMap;

use collectionfs_common::error::Diagnostic;
use xsd_schema::namespace::NameTable;
use xsd_schema::xpath::ast::{AstNode, Axis, BinaryOpKind, KindTest, NodeTest, PathExprNode, PathStepNode};
use xsd_schema::xpath::{AstArena, AstNodeId, DomNavigator, DomNodeType, SourceSpan};

use super::ast;
use super::evaluate::{Context, Evaluator};
use super::expression::{Environment, Expression, Origin, Scope};
use super::node::Node;

pub struct MatchPattern {
    pub expression: Expression,
    alternatives: Vec<Alternative>,
    calls_current: bool,
}

/// One operand of a pattern's `|`.
enum Alternative {
    /// A path that is matched from its last step backwards.
    Path { is_absolute: bool, steps: Vec<Step> },
    /// Any other form, such as `key('a', 'b')/c`, as an expression that selects all matches from the root.
    Selection(AstNodeId),
}

struct Step {
    axis: Axis,
    /// `None` stands for any, here and in the names.
    kind: Option<DomNodeType>,
    namespace: Option<String>,
    local: Option<String>,
    /// The namespace and local name of each attribute that a predicate such as `[@n]` asks for. These are checked
    /// without the engine, because rules for `*[@n]` are common and are tried on every element.
    attributes: Vec<(String, String)>,
    predicates: Predicates,
}

enum Predicates {
    /// Each can be tested on the node alone.
    Independent(Vec<AstNodeId>),
    /// One counts siblings, so this expression, which is the whole step, is evaluated at the node's parent.
    Positional(AstNodeId),
}

impl MatchPattern {
    pub fn new(text: &str, origin: &Origin, scope: &Scope, environment: &mut Environment) -> Result<Self, Diagnostic> {
        let mut expression = environment.bind(text, origin, scope)?;
        let mut alternatives = Vec::new();
        collect(&mut expression.arena, expression.root, &environment.names, &mut alternatives);
        environment.optimize(&mut expression);
        Ok(Self { calls_current: ast::calls(&expression.arena, "current"), expression, alternatives })
    }

    pub fn matches<'a>(&'a self, node: &Node, with: &Evaluator<'a, '_>, context: &mut Context) -> Result<bool, String> {
        let mut attempt = Attempt { pattern: self, candidate: node, evaluator: with, context };
        for alternative in &self.alternatives {
            let is_match = match alternative {
                Alternative::Path { is_absolute, steps } => attempt.path(*is_absolute, steps, node)?,
                Alternative::Selection(all) => attempt.selects(*all, &node.at(0), node)?,
            };
            if is_match {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn collect(arena: &mut AstArena, id: AstNodeId, names: &NameTable, alternatives: &mut Vec<Alternative>) {
    let id = ast::unwrapped(arena, id);
    match arena.get(id).clone() {
        AstNode::BinaryOp(union) if union.kind == BinaryOpKind::Union => {
            collect(arena, union.left, names, alternatives);
            collect(arena, union.right, names, alternatives);
        }
        AstNode::PathExpr(PathExprNode { is_absolute, steps, .. }) => {
            // In a pattern, `document-node()` is the root itself and not a child.
            if let Some(AstNode::PathStep(first)) = steps.first().map(|&first| arena.get_mut(first))
                && matches!(first.test, NodeTest::Kind(KindTest::Document(_)))
            {
                first.axis = Axis::SelfAxis;
            }
            alternatives.push(match steps.iter().map(|&step| Step::new(arena, step, names)).collect() {
                Some(steps) => Alternative::Path { is_absolute, steps },
                None if is_absolute => Alternative::Selection(id),
                None => Alternative::Selection(from_every_node(arena, id)),
            });
        }
        _ => alternatives.push(Alternative::Selection(from_every_node(arena, id))),
    }
}

/// Adds `//(EXPRESSION)`, which is how XSLT defines what a pattern matches.
fn from_every_node(arena: &mut AstArena, id: AstNodeId) -> AstNodeId {
    let span = SourceSpan::default();
    let every = PathStepNode::new(Axis::DescendantOrSelf, NodeTest::Kind(KindTest::AnyKind), span);
    let every = arena.add(AstNode::PathStep(every));
    arena.add(AstNode::PathExpr(PathExprNode::absolute(vec![every, id], span)))
}

impl Step {
    /// `None` if the step cannot be matched backwards.
    fn new(arena: &mut AstArena, id: AstNodeId, names: &NameTable) -> Option<Self> {
        let step = ast::step(arena, id)?.clone();
        let is_direct = matches!(step.axis, Axis::Child | Axis::Attribute);
        let is_positional = step.predicates.iter().any(|&predicate| ast::is_positional(arena, predicate));
        if !is_direct && (is_positional || !matches!(step.axis, Axis::Descendant | Axis::DescendantOrSelf)) {
            return None;
        }
        let (kind, (namespace, local)) = match &step.test {
            NodeTest::Name(_) => {
                let kind = if step.axis == Axis::Attribute { DomNodeType::Attribute } else { DomNodeType::Element };
                (Some(kind), ast::name_test(&step, names)?)
            }
            NodeTest::Kind(KindTest::AnyKind) => (None, (None, None)),
            NodeTest::Kind(KindTest::Text) => (Some(DomNodeType::Text), (None, None)),
            NodeTest::Kind(KindTest::Comment) => (Some(DomNodeType::Comment), (None, None)),
            NodeTest::Kind(_) => return None,
        };
        let mut others = step.predicates.clone();
        let mut attributes = Vec::new();
        others.retain(|&predicate| attribute_test(arena, predicate, names).map(|name| attributes.push(name)).is_none());
        let predicates = match is_positional {
            true => Predicates::Positional(arena.add(AstNode::PathExpr(PathExprNode::relative(vec![id], step.span)))),
            false => Predicates::Independent(others),
        };
        Some(Self { axis: step.axis, kind, namespace, local, attributes, predicates })
    }

    /// Whether the node has the right kind, name and attributes.
    fn admits(&self, node: &Node) -> bool {
        let kind = node.node_type();
        let has = |(namespace, local): &(String, String)| {
            let element = node.document.entries[node.index].element();
            element.is_some_and(|element| element.tag.attribute(namespace, local).is_some())
        };
        (kind == DomNodeType::Attribute) == (self.axis == Axis::Attribute)
            && (kind != DomNodeType::Root || self.axis == Axis::DescendantOrSelf)
            && self.kind.is_none_or(|wanted| wanted == kind)
            && self.local.as_ref().is_none_or(|local| local == node.local_name())
            && self.attributes.iter().all(has)
            && self.namespace.as_ref().is_none_or(|namespace| namespace == node.namespace_uri())
    }
}

/// The attribute's name, if the predicate is just `@name`.
fn attribute_test(arena: &AstArena, predicate: AstNodeId, names: &NameTable) -> Option<(String, String)> {
    let AstNode::PathExpr(path) = arena.get(ast::unwrapped(arena, predicate)) else { return None };
    let (&[only], false) = (path.steps.as_slice(), path.is_absolute) else { return None };
    let step = ast::step(arena, only).filter(|step| step.axis == Axis::Attribute && step.predicates.is_empty())?;
    let (namespace, local) = ast::name_test(step, names)?;
    namespace.zip(local)
}

/// The matching of one pattern against one node.
struct Attempt<'a, 'b, 'l, 'c> {
    pattern: &'a MatchPattern,
    candidate: &'b Node,
    evaluator: &'b Evaluator<'a, 'l>,
    context: &'b mut Context<'c>,
}

impl Attempt<'_, '_, '_, '_> {
    fn path(&mut self, is_absolute: bool, steps: &[Step], node: &Node) -> Result<bool, String> {
        let Some((step, before)) = steps.split_last() else { return Ok(!is_absolute || node.index == 0) };
        if !step.admits(node) {
            return Ok(false);
        }
        let (skipped, taken) = match step.axis {
            Axis::DescendantOrSelf => (0, usize::MAX),
            Axis::Descendant => (1, usize::MAX),
            _ => (1, 1),
        };
        // The ancestors come first, so that no predicate raises an error on a node that it was not meant for.
        for start in node.lineage().skip(skipped).take(taken) {
            if self.path(is_absolute, before, &node.at(start))? {
                return self.satisfies(&step.predicates, node);
            }
        }
        Ok(false)
    }

    fn satisfies(&mut self, predicates: &Predicates, node: &Node) -> Result<bool, String> {
        match predicates {
            Predicates::Positional(step) => {
                self.selects(*step, &node.at(node.document.entries[node.index].parent), node)
            }
            Predicates::Independent(all) => {
                for &predicate in all {
                    let expression = &self.pattern.expression;
                    let value =
                        self.evaluator.evaluate_part(expression, predicate, node, self.candidate, self.context)?;
                    if !Evaluator::truth(&value)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
        }
    }

    /// Whether a part of the pattern selects `node` when it is evaluated at `start`.
    fn selects(&mut self, part: AstNodeId, start: &Node, node: &Node) -> Result<bool, String> {
        let MatchPattern { expression, calls_current, .. } = self.pattern;
        let key = (std::ptr::from_ref(expression).addr(), part, start.identity());
        if let Some(selected) = self.evaluator.selections.borrow().get(&key) {
            return Ok(selected.binary_search(&node.identity()).is_ok());
        }
        let value = self.evaluator.evaluate_part(expression, part, start, self.candidate, self.context)?;
        let mut selected: Vec<_> = Evaluator::nodes(value)?.iter().map(Node::identity).collect();
        selected.sort_unstable();
        let is_selected = selected.binary_search(&node.identity()).is_ok();
        if !calls_current {
            self.evaluator.selections.borrow_mut().insert(key, selected);
        }
        Ok(is_selected)
    }
}

/// Finds the patterns that may match a node, by the name in their last step.
#[derive(Default)]
pub struct PatternIndex {
    /// Each list also has the patterns that ask for no name.
    by_local_name: HashMap<String, Vec<usize>>,
    /// Those that ask for no name and may match an element.
    any_element: Vec<usize>,
    /// Those that ask for no name and may match another kind of node.
    any_other: Vec<usize>,
}

impl PatternIndex {
    pub fn new<'a>(patterns: impl Iterator<Item = &'a MatchPattern>) -> Self {
        let mut index = Self::default();
        for (number, pattern) in patterns.enumerate() {
            for alternative in &pattern.alternatives {
                let last = if let Alternative::Path { steps, .. } = alternative { steps.last() } else { None };
                match last {
                    Some(Step { local: Some(local), .. }) => {
                        index.by_local_name.entry(local.clone()).or_default().push(number);
                    }
                    Some(Step { kind: Some(DomNodeType::Element), .. }) => index.any_element.push(number),
                    Some(Step { kind: Some(_), .. }) => index.any_other.push(number),
                    _ => [&mut index.any_element, &mut index.any_other].into_iter().for_each(|list| list.push(number)),
                }
            }
        }
        index.any_element.dedup();
        index.any_other.dedup();
        for list in index.by_local_name.values_mut() {
            list.extend(index.any_element.iter().chain(&index.any_other));
            list.sort_unstable();
            list.dedup();
        }
        index
    }

    /// The numbers of the patterns, in rising order.
    pub fn candidates(&self, node: &Node) -> &[usize] {
        let entry = &node.document.entries[node.index];
        let named = entry.name().and_then(|name| self.by_local_name.get(&name.local));
        named.unwrap_or(if entry.element().is_some() { &self.any_element } else { &self.any_other })
    }
}
