//! XPath as Schematron's XSLT bindings have it: with match patterns, variables, keys and other documents.

mod ast;
mod cache;
mod document;
mod evaluate;
mod expression;
mod functions;
mod node;
mod pattern;
mod shortcuts;

pub use document::Document;
pub use evaluate::{Context, Evaluator};
pub use expression::{Binding, Environment, Expression, Key, Origin, Scope, VariableValue};
pub use functions::string_of;
pub use node::Node;
pub use pattern::{MatchPattern, PatternIndex};
