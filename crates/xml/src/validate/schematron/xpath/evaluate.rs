//! Evaluates a schema's expressions for one member, and keeps what they have computed and loaded for it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::mem::replace;
use std::rc::Rc;

use url::Url;
use xsd_schema::xpath::functions::effective_boolean_value;
use xsd_schema::xpath::{AstNodeId, DynamicContext, XPathContext, XPathError, XPathValue, XmlItem, eval_node};

use super::document::{Document, KeyIndex};
use super::expression::{Environment, Expression, Key, VariableValue};
use super::functions::string_of;
use super::node::Node;
use crate::loader::{LoadFailure, LoadFailureKind, Loader};
use crate::reference;
use crate::tree;

pub type Value = XPathValue<Node>;

/// The engine's own state, which holds the focus and the values of variables.
pub type Context<'a> = DynamicContext<'a, Node>;

type NodeIdentity = (u64, usize, usize);

/// A part of a pattern, given by the address of its expression and its place in that, and the node that it starts at.
type SelectionKey = (usize, AstNodeId, NodeIdentity);

#[derive(Clone, Default)]
enum VariableState {
    #[default]
    Unset,
    Evaluating,
    Set,
    Failed(String),
}

pub struct Evaluator<'a, 'l> {
    pub loader: RefCell<&'a mut Loader<'l>>,
    pub(super) environment: &'a Environment,
    /// The member's root.
    pub(super) root: Node,
    /// What `current()` returns.
    pub(super) current: RefCell<Node>,
    /// The file of the expression that is being evaluated.
    pub(super) base: Cell<Option<&'a Url>>,
    /// What parts of patterns have selected, so that `p[1]` is not evaluated again for each sibling.
    pub(super) selections: RefCell<HashMap<SelectionKey, Vec<NodeIdentity>>>,
    /// The number that `generate-id()` uses for each document. It depends on this member alone, as its messages must.
    pub(super) document_numbers: RefCell<HashMap<u64, usize>>,
    variables: RefCell<Vec<VariableState>>,
    /// Loading a URL twice must give the same nodes.
    documents: RefCell<HashMap<Url, Rc<Document>>>,
}

impl<'a, 'l> Evaluator<'a, 'l> {
    pub fn new(environment: &'a Environment, member: Rc<Document>, loader: &'a mut Loader<'l>) -> Self {
        let root = Node::root_of(member.clone());
        Self {
            loader: RefCell::new(loader),
            environment,
            current: RefCell::new(root.clone()),
            root,
            base: Cell::default(),
            selections: RefCell::default(),
            document_numbers: RefCell::default(),
            variables: RefCell::new(vec![VariableState::Unset; environment.variables.len()]),
            documents: RefCell::new([(member.url.clone(), member)].into()),
        }
    }

    pub fn context<'c>(&'c self, statics: &'c XPathContext<'c>) -> Context<'c> {
        DynamicContext::new(statics, self.environment.slots as usize)
            .with_function_evaluator(self)
            .with_regex_cache(&self.environment.regexes)
    }

    pub fn evaluate(&self, expression: &'a Expression, node: &Node, context: &mut Context) -> Result<Value, String> {
        self.evaluate_part(expression, expression.root, node, node, context)
    }

    pub fn truth(value: &Value) -> Result<bool, String> {
        effective_boolean_value(value).map_err(|error| error.to_string())
    }

    pub fn nodes(value: Value) -> Result<Vec<Node>, String> {
        let node = |item| match item {
            XmlItem::Node(node) => Ok(node),
            XmlItem::Atomic(value) => Err(format!("`{}` is a value where a node is needed", value.to_string_value())),
        };
        value.into_vec().into_iter().map(node).collect()
    }

    /// Makes a rule's variables be evaluated again, when it fires on another node.
    pub fn forget(&self, variables: &[usize]) {
        variables.iter().for_each(|&index| self.variables.borrow_mut()[index] = VariableState::Unset);
    }

    pub(super) fn evaluate_part(
        &self,
        expression: &'a Expression,
        part: AstNodeId,
        focus: &Node,
        current: &Node,
        context: &mut Context,
    ) -> Result<Value, String> {
        expression.variables.iter().for_each(|&index| self.set_variable(index, current, context));
        // This may run inside another evaluation, when that one is the first to use a key.
        let outer_item = context.context_item.replace(XmlItem::Node(focus.clone()));
        let outer_position = (replace(&mut context.context_position, 1), replace(&mut context.context_size, 1));
        let outer_current = self.current.replace(current.clone());
        let outer_base = self.base.replace(Some(&expression.origin.file));
        let result = eval_node(&expression.arena, part, context);
        context.context_item = outer_item;
        (context.context_position, context.context_size) = outer_position;
        self.current.replace(outer_current);
        self.base.set(outer_base);
        result.map_err(|error| self.explain(error, expression))
    }

    /// A variable that cannot be evaluated stays unset. That is an error only if its value is really used, since
    /// schemas rely on guards such as `not(doc-available(@href)) or $target/title`.
    fn set_variable(&self, index: usize, node: &Node, context: &mut Context) {
        if !matches!(self.variables.borrow()[index], VariableState::Unset) {
            return;
        }
        let variable = &self.environment.variables[index];
        self.variables.borrow_mut()[index] = VariableState::Evaluating;
        context.variables.clear_slot(variable.slot);
        let focus = if variable.is_global { &self.root } else { node };
        let value = match &variable.value {
            VariableValue::Expression(expression) => self.evaluate(expression, focus, context),
            VariableValue::Text(expression) => self.evaluate(expression, focus, context).map(|value| {
                let text = tree::Node::Text(value.as_slice().iter().map(string_of).collect::<String>().into());
                Value::from_node(Node::root_of(Document::new((*expression.origin.file).clone(), &[text])))
            }),
            VariableValue::Tree(document) => Ok(Value::from_node(Node::root_of(document.clone()))),
            VariableValue::Pending => Err("it has no value".to_owned()),
        };
        self.variables.borrow_mut()[index] = match value {
            Ok(value) => {
                context.set_variable(variable.slot, value);
                VariableState::Set
            }
            Err(why) => VariableState::Failed(why),
        };
    }

    fn explain(&self, error: XPathError, expression: &Expression) -> String {
        let unset = |message: &str| {
            expression.variables.iter().find_map(|&index| {
                let name = &self.environment.variables[index].name;
                let local = name.rsplit(':').next()?;
                match &self.variables.borrow()[index] {
                    _ if !message.contains(&format!("${local} ")) => None,
                    VariableState::Failed(why) => Some(format!("in `${name}`: {why}")),
                    VariableState::Evaluating => Some(format!("`${name}` depends on itself")),
                    VariableState::Unset | VariableState::Set => None,
                }
            })
        };
        match error {
            XPathError::Internal(message) => message,
            XPathError::XPDY0002 { message } => unset(&message).unwrap_or(message),
            other => other.to_string(),
        }
    }

    /// The root of the document that `reference` leads to from `base`.
    pub fn load(&self, reference: &str, base: &Url) -> Result<Node, LoadFailure> {
        let resolved = if reference.is_empty() { Ok(base.clone()) } else { reference::resolve(reference, base) };
        let mut url = resolved.map_err(|message| LoadFailure { kind: LoadFailureKind::Absent, message })?;
        url.set_fragment(None);
        if let Some(known) = self.documents.borrow().get(&url) {
            return Ok(Node::root_of(known.clone()));
        }
        let Environment { documents, literals, reach, keys, .. } = self.environment;
        let mut loader = self.loader.borrow_mut();
        let document = match documents.load(&url, loader.shared_reach(), &mut loader) {
            Err(failure) if failure.kind == LoadFailureKind::Denied && literals.contains(reference) => {
                documents.load(&url, reach.clone(), &mut loader)?
            }
            loaded => loaded?,
        };
        // An index from an earlier member is right for this one only if nothing of that member went into it.
        let is_reusable = |name: &String| keys.get(name).is_some_and(|keys| keys.iter().all(Key::is_self_contained));
        document.keys.borrow_mut().retain(|name, _| is_reusable(name));
        self.documents.borrow_mut().insert(url, document.clone());
        Ok(Node::root_of(document))
    }

    /// The index of a key for the document of `node`, which is built at its first use.
    pub(super) fn key_index(&self, name: &str, node: &Node, context: &mut Context) -> Result<Rc<KeyIndex>, String> {
        let indexes = &node.document.keys;
        if let Some(known) = indexes.borrow().get(name) {
            return known.clone().ok_or_else(|| format!("the key `{name}` depends on itself"));
        }
        let keys = self.environment.keys.get(name).ok_or_else(|| format!("no `xsl:key` is named `{name}`"))?;
        indexes.borrow_mut().insert(name.to_owned(), None);
        let index = self.build_index(keys, node, context).map(Rc::new);
        match &index {
            Ok(index) => indexes.borrow_mut().insert(name.to_owned(), Some(index.clone())),
            Err(_) => indexes.borrow_mut().remove(name),
        };
        index.map_err(|why| format!("in the key `{name}`: {why}"))
    }

    fn build_index(&self, keys: &'a [Key], node: &Node, context: &mut Context) -> Result<KeyIndex, String> {
        let mut index = KeyIndex::new();
        for node in (0..node.document.entries.len()).map(|index| node.at(index)) {
            for key in keys {
                if key.pattern.matches(&node, self, context)? {
                    for value in self.evaluate(&key.values, &node, context)?.as_slice() {
                        index.entry(string_of(value)).or_default().push(node.index);
                    }
                }
            }
        }
        Ok(index)
    }
}
