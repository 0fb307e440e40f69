//! Faster ways to take two common kinds of step, which the engine takes by listing every node on the axis.
//!
//! `//name` is looked up in the document's index, and a step such as `following-sibling::*[1]` stops at the first
//! element that fits. Each such step is replaced by a call of a function that users cannot name.

use std::iter::from_fn;

use xsd_schema::namespace::NameTable;
use xsd_schema::xpath::ast::{
    AstNode, Axis, FilterExprNode, FunctionCallNode, KindTest, NodeTest, PathStepNode, ValueNode,
};
use xsd_schema::xpath::functions::FunctionHandle;
use xsd_schema::xpath::{AstArena, AstNodeId, DomNavigator, DomNodeType};

use super::ast::{is_positional, name_test, step, unwrapped};
use super::node::Node;

/// The axes that have a shortcut, each with the name by which the call refers to it.
const AXES: [(Axis, &str); 5] = [
    (Axis::Descendant, "descendant"),
    (Axis::FollowingSibling, "following-sibling"),
    (Axis::PrecedingSibling, "preceding-sibling"),
    (Axis::Following, "following"),
    (Axis::Preceding, "preceding"),
];

/// Replaces steps by calls of `function`, with the arguments of [`take`].
pub fn insert(arena: &mut AstArena, names: &NameTable, function: FunctionHandle) {
    (0..arena.len() as AstNodeId).for_each(|id| merge_double_slashes(arena, id));
    for id in 0..arena.len() as AstNodeId {
        let Some(step) = step(arena, id).cloned() else { continue };
        let Some((_, axis)) = AXES.iter().find(|(axis, _)| *axis == step.axis) else { continue };
        let Some((namespace, local)) = name_test(&step, names) else { continue };
        let is_one = |&id: &AstNodeId| matches!(arena.get(unwrapped(arena, id)), AstNode::Value(ValueNode::Integer(n)) if n == "1");
        let has_shortcut = match step.axis {
            Axis::Descendant => local.is_some(),
            _ => step.predicates.first().is_some_and(is_one),
        };
        if !has_shortcut {
            continue;
        }
        let values =
            [Some((*axis).to_owned()), namespace, local].map(|text| text.map_or(ValueNode::Empty, ValueNode::String));
        let arguments = values.map(|value| arena.add(AstNode::Value(value))).into();
        let mut call = FunctionCallNode::new(String::new(), String::new(), arguments, step.span);
        call.function_handle = Some(function);
        let call = arena.add(AstNode::FunctionCall(call));
        *arena.get_mut(id) = AstNode::FilterExpr(FilterExprNode::new(call, step.predicates, step.span));
    }
}

/// All descendants with a name, or the nearest element with a name on another axis. `None` stands for any name.
pub fn take(start: &Node, axis: &str, namespace: Option<&str>, local: Option<&str>) -> Vec<Node> {
    let fits = |node: &Node| {
        node.node_type() == DomNodeType::Element
            && local.is_none_or(|local| local == node.local_name())
            && namespace.is_none_or(|namespace| namespace == node.namespace_uri())
    };
    let (entries, at) = (&start.document.entries, |index| start.at(index));
    // A namespace node has the index of its element, but no descendants.
    let end = if start.node_type() == DomNodeType::Namespace { start.index + 1 } else { entries[start.index].end };
    let mut cursor = start.clone();
    let nearest = match AXES.iter().find(|(_, name)| *name == axis).map(|(axis, _)| axis) {
        Some(Axis::FollowingSibling) => from_fn(|| cursor.move_to_next_sibling().then(|| cursor.clone())).find(fits),
        Some(Axis::PrecedingSibling) => from_fn(|| cursor.move_to_prev_sibling().then(|| cursor.clone())).find(fits),
        Some(Axis::Following) => (end..entries.len()).map(at).find(fits),
        Some(Axis::Preceding) => {
            (0..start.index).rev().filter(|&index| entries[index].end <= start.index).map(at).find(fits)
        }
        _ => {
            let named = start.document.elements_named(local.unwrap_or_default(), start.index + 1..end);
            return named.iter().copied().map(at).filter(fits).collect();
        }
    };
    nearest.into_iter().collect()
}

/// Turns `//a[b]` into `/descendant::a[b]`, which means the same unless a predicate counts positions.
fn merge_double_slashes(arena: &mut AstArena, id: AstNodeId) {
    let AstNode::PathExpr(mut path) = arena.get(id).clone() else { return };
    for index in (1..path.steps.len()).rev() {
        let steps = step(arena, path.steps[index - 1]).zip(step(arena, path.steps[index]));
        let Some((slashes, next)) = steps else { continue };
        if slashes.axis == Axis::DescendantOrSelf
            && matches!(slashes.test, NodeTest::Kind(KindTest::AnyKind))
            && slashes.predicates.is_empty()
            && next.axis == Axis::Child
            && !next.predicates.iter().any(|&predicate| is_positional(arena, predicate))
        {
            let merged = PathStepNode { axis: Axis::Descendant, ..next.clone() };
            path.steps.remove(index);
            path.steps[index - 1] = arena.add(AstNode::PathStep(merged));
        }
    }
    *arena.get_mut(id) = AstNode::PathExpr(path);
}
