//! Questions about the syntax tree of an expression.

use xsd_schema::namespace::NameTable;
use xsd_schema::types::NameTest;
use xsd_schema::xpath::ast::{AstNode, BinaryOpKind, PathStepNode, TypeExprKind};
use xsd_schema::xpath::{AstArena, AstNodeId};

/// The functions that are common in predicates and never return a number.
const NOT_NUMERIC: [&str; 17] = [
    "not",
    "boolean",
    "exists",
    "empty",
    "contains",
    "starts-with",
    "ends-with",
    "matches",
    "lang",
    "normalize-space",
    "string",
    "true",
    "false",
    "key",
    "id",
    "doc-available",
    "deep-equal",
];

/// The expression inside any parentheses, and inside the one-step paths in which the parser wraps every operand.
pub fn unwrapped(arena: &AstArena, id: AstNodeId) -> AstNodeId {
    let inner = match arena.get(id) {
        AstNode::Expr(sequence) => sequence.items.as_slice(),
        AstNode::PathExpr(path) if !path.is_absolute => path.steps.as_slice(),
        _ => &[],
    };
    match inner {
        &[only] if !matches!(arena.get(only), AstNode::PathStep(_)) => unwrapped(arena, only),
        _ => id,
    }
}

/// Whether `name` is called anywhere in the expression.
pub fn calls(arena: &AstArena, name: &str) -> bool {
    arena.iter().any(|(_, node)| matches!(node, AstNode::FunctionCall(call) if call.local_name == name))
}

/// Whether a predicate's result may depend on the position of the node that it tests. In doubt, it may.
pub fn is_positional(arena: &AstArena, predicate: AstNodeId) -> bool {
    may_be_number(arena, predicate) || reads_position(arena, predicate)
}

fn may_be_number(arena: &AstArena, id: AstNodeId) -> bool {
    use BinaryOpKind::{Add, Div, IDiv, Mod, Mul, Sub};
    match arena.get(unwrapped(arena, id)) {
        AstNode::PathStep(_) | AstNode::Quantified(_) => false,
        AstNode::PathExpr(path) => path.steps.last().is_some_and(|&last| may_be_number(arena, last)),
        AstNode::BinaryOp(operation) => matches!(operation.kind, Add | Sub | Mul | Div | IDiv | Mod),
        AstNode::FunctionCall(call) => !NOT_NUMERIC.contains(&call.local_name.as_str()),
        AstNode::TypeExpr(test) => !matches!(test.kind, TypeExprKind::InstanceOf | TypeExprKind::CastableAs),
        _ => true,
    }
}

/// Predicates and the later steps of a path have positions of their own, and so do not count.
fn reads_position(arena: &AstArena, id: AstNodeId) -> bool {
    let any = |ids: &[AstNodeId]| ids.iter().any(|&id| reads_position(arena, id));
    match arena.get(id) {
        AstNode::Value(_) | AstNode::ContextItem(_) | AstNode::VarRef(_) | AstNode::PathStep(_) => false,
        AstNode::FunctionCall(call) => ["position", "last"].contains(&call.local_name.as_str()) || any(&call.args),
        AstNode::Expr(sequence) => any(&sequence.items),
        AstNode::If(choice) => any(&[choice.test, choice.then_branch, choice.else_branch]),
        AstNode::For(each) => any(&[each.return_expr]) || each.bindings.iter().any(|bound| any(&[bound.in_expr])),
        AstNode::Quantified(each) => any(&[each.satisfies]) || each.bindings.iter().any(|bound| any(&[bound.in_expr])),
        AstNode::PathExpr(path) => !path.is_absolute && path.steps.first().is_some_and(|&first| any(&[first])),
        AstNode::FilterExpr(filter) => any(&[filter.base]),
        AstNode::Range(range) => any(&[range.start, range.end]),
        AstNode::UnaryOp(operation) => any(&[operation.operand]),
        AstNode::BinaryOp(operation) => any(&[operation.left, operation.right]),
        AstNode::TypeExpr(test) => any(&[test.operand]),
    }
}

pub fn step(arena: &AstArena, id: AstNodeId) -> Option<&PathStepNode> {
    if let AstNode::PathStep(step) = arena.get(id) { Some(step) } else { None }
}

/// The namespace and the local name that a step asks for. `None` stands for any.
pub fn name_test(step: &PathStepNode, names: &NameTable) -> Option<(Option<String>, Option<String>)> {
    Some(match step.resolved_test.as_ref()? {
        NameTest::Wildcard => (None, None),
        NameTest::NamespaceWildcard(local) => (None, Some(names.resolve(*local))),
        NameTest::LocalWildcard(namespace) => (Some(names.resolve(*namespace)), None),
        NameTest::QName(name) => {
            let namespace = name.namespace_uri.map(|namespace| names.resolve(namespace)).unwrap_or_default();
            (Some(namespace), Some(names.resolve(name.local_name)))
        }
    })
}
