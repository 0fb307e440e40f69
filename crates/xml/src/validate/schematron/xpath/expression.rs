//! Compiles expressions, and keeps what all those of one schema share.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display};
use std::rc::Rc;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::uri::show_url;
use url::Url;
use xsd_schema::namespace::{NameTable, NamespaceContextSnapshot, QualifiedName};
use xsd_schema::xpath::ast::{AstNode, ValueNode};
use xsd_schema::xpath::{
    AstArena, AstNodeId, NameBinder, ParseError, RegexCache, VarSlotId, XPathContext, XPathError, bind_node, parse,
};

use super::cache::DocumentCache;
use super::document::Document;
use super::functions::{Function, Functions};
use super::pattern::MatchPattern;
use super::{ast, shortcuts};
use crate::reach::Reach;

/// How many characters of an expression a message quotes.
const MAX_QUOTED: usize = 80;

/// Where something is written in a schema.
#[derive(Clone)]
pub struct Origin {
    pub file: Rc<Url>,
    pub position: Option<Position>,
}

impl Origin {
    pub fn error(&self, message: impl Display) -> Diagnostic {
        Diagnostic::error(message).at(self.position).inside(&show_url(&self.file), None)
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show_url(&self.file))?;
        self.position.map_or(Ok(()), |(line, _)| write!(f, ":{line}"))
    }
}

pub struct Expression {
    pub(super) arena: AstArena,
    pub(super) root: AstNodeId,
    /// The indexes of the variables that it reads.
    pub(super) variables: Vec<usize>,
    /// The start of its text, for messages.
    pub quoted: String,
    pub origin: Origin,
}

impl Expression {
    /// Whether its value depends on nothing but the document that it is evaluated in.
    fn is_self_contained(&self) -> bool {
        self.variables.is_empty()
            && !["doc", "document", "doc-available", "key", "generate-id"].iter().any(|f| ast::calls(&self.arena, f))
    }
}

pub struct Variable {
    pub name: String,
    pub value: VariableValue,
    /// It is evaluated once, at the member's root, and not at each node that its rule fires on.
    pub is_global: bool,
    pub(super) slot: VarSlotId,
}

pub enum VariableValue {
    Expression(Expression),
    /// The content of the `let` element.
    Tree(Rc<Document>),
    /// Gives the text that the content of the `let` element computes. The value is a document with that text.
    Text(Expression),
    /// It is declared, so that others can refer to it, and its value is still to be compiled.
    Pending,
}

/// The index of each variable that an expression can see, by its name. A later entry hides an earlier one.
pub type Scope = Vec<(String, usize)>;

/// One `xsl:key`.
pub struct Key {
    pub pattern: MatchPattern,
    pub values: Expression,
}

impl Key {
    pub(super) fn is_self_contained(&self) -> bool {
        self.pattern.expression.is_self_contained() && self.values.is_self_contained()
    }
}

/// A schema's `queryBinding`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binding {
    /// XPath 2.0 in its mode of compatibility with 1.0, which is how Saxon runs XSLT 1.0.
    Xslt1,
    Xslt2,
}

/// What the expressions of one schema share.
pub struct Environment {
    pub binding: Binding,
    pub variables: Vec<Variable>,
    /// Several keys may have one name.
    pub keys: HashMap<String, Vec<Key>>,
    pub(super) names: NameTable,
    pub(super) functions: Functions,
    pub(super) regexes: RegexCache,
    pub(super) documents: DocumentCache,
    /// How many slots for values are in use. Each variable has its own, so that one evaluation can run inside another.
    pub(super) slots: VarSlotId,
    /// Every string that the expressions spell out. A document that the schema names in this way loads with the
    /// schema's `reach`, and one that a member names loads with the member's.
    pub(super) literals: HashSet<String>,
    pub(super) reach: Reach,
    namespaces: NamespaceContextSnapshot,
}

impl Environment {
    /// The first binding of each prefix counts.
    pub fn new(binding: Binding, prefixes: &[(&str, &str)], reach: Reach) -> Self {
        let names = NameTable::new();
        let mut namespaces = NamespaceContextSnapshot::default();
        for (prefix, namespace) in prefixes.iter().filter(|(prefix, _)| !prefix.is_empty()) {
            if namespaces.resolve_prefix(names.add(prefix)).is_none() {
                namespaces.bindings.push((names.add(prefix), names.add(namespace)));
            }
        }
        let (variables, keys, documents, literals) = Default::default();
        let (functions, regexes) = (Functions::new(), RegexCache::with_capacity(1024));
        Self { binding, variables, keys, names, functions, regexes, documents, slots: 0, literals, reach, namespaces }
    }

    pub fn static_context(&self) -> XPathContext<'_> {
        XPathContext::new(&self.names)
            .with_namespaces(self.namespaces.clone())
            .with_function_catalog(&self.functions.catalog)
            .with_xpath10_compatibility(self.binding == Binding::Xslt1)
    }

    /// Adds a variable whose value is still to be given, and returns its index.
    pub fn declare(&mut self, name: &str, is_global: bool) -> usize {
        let variable = Variable { name: name.to_owned(), value: VariableValue::Pending, is_global, slot: self.slots };
        self.slots += 1;
        self.variables.push(variable);
        self.variables.len() - 1
    }

    pub fn expression(&mut self, text: &str, origin: &Origin, scope: &Scope) -> Result<Expression, Diagnostic> {
        let mut expression = self.bind(text, origin, scope)?;
        self.optimize(&mut expression);
        Ok(expression)
    }

    pub(super) fn optimize(&self, expression: &mut Expression) {
        if let Some(function) = self.functions.handle(Function::Shortcut) {
            shortcuts::insert(&mut expression.arena, &self.names, function);
        }
    }

    /// Parses an expression, and resolves its prefixes, functions and variables.
    pub(super) fn bind(&mut self, text: &str, origin: &Origin, scope: &Scope) -> Result<Expression, Diagnostic> {
        let quoted = quote(text);
        let error = |why: String| origin.error(format_args!("in {quoted}: {why}"));
        let parsed = parse(text).map_err(|cause| error(explain_syntax(&cause, text)))?;
        let (mut arena, mut binder, mut visible) = (parsed.arena, NameBinder::new(), Vec::new());
        for (_, node) in arena.iter() {
            match node {
                AstNode::Value(ValueNode::String(literal)) => _ = self.literals.insert(literal.clone()),
                AstNode::FunctionCall(call) => Functions::check(call).map_err(error)?,
                AstNode::VarRef(reference) => {
                    let written = qualified(&reference.prefix, &reference.local_name);
                    if let Some(&(_, index)) = scope.iter().rfind(|(name, _)| *name == written) {
                        let prefix = (!reference.prefix.is_empty()).then(|| self.names.add(&reference.prefix));
                        let namespace = prefix.and_then(|prefix| self.namespaces.resolve_prefix(prefix));
                        binder.push_var(QualifiedName::new(namespace, self.names.add(&reference.local_name), prefix));
                        visible.push(index);
                    }
                }
                _ => {}
            }
        }
        bind_node(&mut arena, parsed.root, &self.static_context(), &mut binder)
            .map_err(|cause| error(explain_names(&cause)))?;
        let variables = self.renumber_slots(&mut arena, &visible);
        self.slots += (binder.len() - visible.len()) as VarSlotId;
        Ok(Expression { arena, root: parsed.root, variables, quoted, origin: origin.clone() })
    }

    /// The binder has numbered the `visible` variables from 0, and then those of `for`, `some` and `every`. This gives
    /// each its slot in the whole schema, and returns the visible ones that are really read.
    fn renumber_slots(&self, arena: &mut AstArena, visible: &[usize]) -> Vec<usize> {
        let mut read = Vec::new();
        let mut renumber = |slot: &mut VarSlotId| match visible.get(*slot as usize) {
            Some(&index) => {
                read.push(index);
                *slot = self.variables[index].slot;
            }
            None => *slot = *slot - visible.len() as VarSlotId + self.slots,
        };
        for id in 0..arena.len() as AstNodeId {
            match arena.get_mut(id) {
                AstNode::VarRef(reference) => reference.slot.iter_mut().for_each(&mut renumber),
                AstNode::For(each) => each.bindings.iter_mut().flat_map(|b| &mut b.slot).for_each(&mut renumber),
                AstNode::Quantified(each) => each.bindings.iter_mut().flat_map(|b| &mut b.slot).for_each(&mut renumber),
                _ => {}
            }
        }
        read.dedup();
        read
    }
}

pub(super) fn qualified(prefix: &str, local: &str) -> String {
    if prefix.is_empty() { local.to_owned() } else { format!("{prefix}:{local}") }
}

fn quote(text: &str) -> String {
    let text = text.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
    match text.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

fn explain_syntax(error: &ParseError, text: &str) -> String {
    let unexpected = |rest: &str| match rest.trim() {
        "" => "it ends too soon".to_owned(),
        rest => format!("{} is unexpected", quote(rest)),
    };
    let what = match error {
        ParseError::LimitExceeded { max, .. } => return format!("it nests deeper than {max} levels"),
        ParseError::UnexpectedEof => unexpected(""),
        ParseError::Parser { location: Some(offset), .. } => unexpected(text.get(*offset..).unwrap_or_default()),
        ParseError::Lexer(error) => unexpected(&text.chars().skip(error.position).collect::<String>()),
        other => other.to_string(),
    };
    format!("this is not XPath 2.0: {what}; rules that need a later XPath can run as a filter")
}

fn explain_names(error: &XPathError) -> String {
    match error {
        XPathError::XPST0008 { qname } => format!("`{qname}` is not declared; a variable needs a `let`"),
        XPathError::XPST0081 { prefix } => format!("the prefix `{prefix}` is not declared; add an `ns` element for it"),
        XPathError::XPST0017 { name, arity, .. } => Functions::unsupported(name, *arity),
        other => other.to_string(),
    }
}
