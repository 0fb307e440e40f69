//! The functions that XSLT adds to XPath, and those that load documents. A few of XPath 3 are here too, because Saxon
//! allows them under `xslt2`, and so published schemas use them.

use collectionfs_common::text::count;
use url::Url;
use xsd_schema::types::SequenceType;
use xsd_schema::xpath::ast::FunctionCallNode;
use xsd_schema::xpath::functions::{
    BuiltinEvaluator, DynamicFunctionSignature, FN_NAMESPACE, FunctionEvaluator, FunctionHandle, FunctionId,
    FunctionSet,
};
use xsd_schema::xpath::{DomNavigator, XPathError, XmlItem};

use super::evaluate::{Context, Evaluator, Value};
use super::expression::{Binding, qualified};
use super::node::Node;
use super::shortcuts;
use crate::loader::LoadFailureKind;
use crate::reference::join;
use crate::warning::Warning;
use crate::xml_names::XML_NAMESPACE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Current,
    GenerateId,
    Key,
    Doc,
    DocAvailable,
    Document,
    StringJoin,
    Head,
    Tail,
    ContainsToken,
    /// Stands for a step; see [`shortcuts`].
    Shortcut,
}

/// Each with its name, and the least and the most arguments that it takes.
const FUNCTIONS: [(Function, &str, usize, usize); 11] = [
    (Function::Current, "current", 0, 0),
    (Function::GenerateId, "generate-id", 0, 1),
    (Function::Key, "key", 2, 3),
    (Function::Doc, "doc", 1, 1),
    (Function::DocAvailable, "doc-available", 1, 1),
    (Function::Document, "document", 1, 2),
    (Function::StringJoin, "string-join", 1, 1),
    (Function::Head, "head", 1, 1),
    (Function::Tail, "tail", 1, 1),
    (Function::ContainsToken, "contains-token", 2, 2),
    // No expression can spell this name.
    (Function::Shortcut, "::", 3, 3),
];

pub struct Functions {
    pub catalog: FunctionSet<Node>,
    handles: Vec<(FunctionHandle, Function)>,
}

impl Functions {
    /// The catalog only gives out the handles. The calls go to the [`Evaluator`], since they need its borrowed state.
    pub fn new() -> Self {
        let mut catalog = FunctionSet::with_builtins();
        let handles = FUNCTIONS.map(|(function, name, least, most)| {
            let parameters = vec![SequenceType::any(); most];
            let signature =
                DynamicFunctionSignature::range(FN_NAMESPACE, name, least, most, parameters, SequenceType::any());
            (catalog.register(signature, move |_, _| Err(XPathError::not_implemented(name))), function)
        });
        Self { catalog, handles: handles.into() }
    }

    pub fn handle(&self, function: Function) -> Option<FunctionHandle> {
        self.handles.iter().find(|(_, known)| *known == function).map(|(handle, _)| *handle)
    }

    /// Refuses `collection()`, which the engine knows but would always answer with nothing.
    pub fn check(call: &FunctionCallNode) -> Result<(), String> {
        match call.local_name.as_str() {
            "collection" => Err(Self::unsupported(&qualified(&call.prefix, &call.local_name), call.args.len())),
            _ => Ok(()),
        }
    }

    pub fn unsupported(name: &str, arity: usize) -> String {
        let arguments = count(arity as u64, "argument");
        format!(
            "the function `{name}()` with {arguments} is not supported; if that is no slip, run these rules as a filter"
        )
    }
}

pub fn string_of(item: &XmlItem<Node>) -> String {
    match item {
        XmlItem::Node(node) => node.value(),
        XmlItem::Atomic(value) => value.to_string_value(),
    }
}

fn sequence(nodes: impl Iterator<Item = Node>) -> Value {
    Value::from_sequence(nodes.map(XmlItem::Node).collect())
}

fn in_document_order(mut nodes: Vec<Node>) -> Value {
    nodes.sort_by_key(Node::identity);
    nodes.dedup_by_key(|node| node.identity());
    sequence(nodes.into_iter())
}

/// The URL that a reference in this node is relative to.
fn base_of(node: &Node) -> Url {
    let elements = node.lineage().filter_map(|index| node.document.entries[index].element());
    let bases: Vec<&str> = elements.filter_map(|element| element.tag.attribute(XML_NAMESPACE, "base")).collect();
    bases.into_iter().rfold(node.document.url.clone(), |outer, own| join(&outer, own).unwrap_or(outer))
}

impl FunctionEvaluator<Node> for Evaluator<'_, '_> {
    fn eval(&self, handle: FunctionHandle, context: &mut Context, arguments: Vec<Value>) -> Result<Value, XPathError> {
        if let Some((_, function)) = self.environment.functions.handles.iter().find(|(known, _)| *known == handle) {
            return self.call(*function, &arguments, context).map_err(XPathError::Internal);
        }
        if ![FunctionId::ResolveUri, FunctionId::StaticBaseUri].map(FunctionHandle::from).contains(&handle) {
            return BuiltinEvaluator.eval(handle, context, arguments);
        }
        // The engine copies the base URI at every step of every path, so it gets one only for these calls.
        context.base_uri = Some(self.static_base().to_string());
        let result = BuiltinEvaluator.eval(handle, context, arguments);
        context.base_uri = None;
        result
    }
}

impl Evaluator<'_, '_> {
    fn call(&self, function: Function, arguments: &[Value], context: &mut Context) -> Result<Value, String> {
        let text = |index: usize| Ok::<_, String>(self.single(arguments.get(index))?.map(string_of));
        let focus = |context: &Context| context.require_context_node().cloned().map_err(|error| error.to_string());
        let items = |index: usize| arguments.get(index).into_iter().flat_map(Value::as_slice);
        Ok(match function {
            Function::Current => Value::from_node(self.current.borrow().clone()),
            Function::GenerateId => {
                let node = if arguments.is_empty() { Some(focus(context)?) } else { self.node(arguments.first())? };
                Value::string(node.map(|node| self.generate_id(&node)).unwrap_or_default())
            }
            Function::Key => {
                let top = self.node(arguments.get(2))?.map_or_else(|| focus(context).map(|node| node.at(0)), Ok)?;
                let index = self.key_index(&text(0)?.unwrap_or_default(), &top, context)?;
                let below = top.index..top.document.entries[top.index].end;
                let found = items(1).filter_map(|value| index.get(&string_of(value))).flatten();
                in_document_order(found.filter(|index| below.contains(index)).map(|&index| top.at(index)).collect())
            }
            Function::Doc => {
                let loaded = text(0)?.map(|reference| self.load(&reference, self.static_base()));
                sequence(loaded.transpose().map_err(|failure| failure.message)?.into_iter())
            }
            Function::DocAvailable => Value::boolean(text(0)?.map_or(Ok(false), |uri| self.is_available(&uri))?),
            Function::Document => {
                let given = self.node(arguments.get(1))?;
                let roots = items(0).map(|reference| {
                    let holder = given.as_ref().or(if let XmlItem::Node(node) = reference { Some(node) } else { None });
                    let base = holder.map_or_else(|| self.static_base().clone(), base_of);
                    self.load(&string_of(reference), &base).map_err(|failure| failure.message)
                });
                in_document_order(roots.collect::<Result<_, _>>()?)
            }
            Function::StringJoin => Value::string(items(0).map(string_of).collect::<String>()),
            Function::Head => Value::from_sequence(items(0).take(1).cloned().collect()),
            Function::Tail => Value::from_sequence(items(0).skip(1).cloned().collect()),
            Function::ContainsToken => {
                let token = text(1)?.unwrap_or_default();
                let has_token = |list: String| list.split_ascii_whitespace().any(|one| one == token.trim_ascii());
                Value::boolean(items(0).map(string_of).any(has_token))
            }
            Function::Shortcut => {
                let (axis, namespace, local) = (text(0)?.unwrap_or_default(), text(1)?, text(2)?);
                sequence(shortcuts::take(&focus(context)?, &axis, namespace.as_deref(), local.as_deref()).into_iter())
            }
        })
    }

    fn static_base(&self) -> &Url {
        self.base.get().unwrap_or(&self.root.document.url)
    }

    /// An argument that is at most one item. XPath 1.0 takes the first of several.
    fn single<'v>(&self, argument: Option<&'v Value>) -> Result<Option<&'v XmlItem<Node>>, String> {
        match argument.map_or(&[][..], Value::as_slice) {
            items @ [_, _, ..] if self.environment.binding == Binding::Xslt2 => {
                Err(format!("a function got {} items where it takes one", items.len()))
            }
            items => Ok(items.first()),
        }
    }

    fn node(&self, argument: Option<&Value>) -> Result<Option<Node>, String> {
        let item = self.single(argument)?.cloned();
        Ok(Self::nodes(item.map_or(Value::Empty, Value::from_item))?.pop())
    }

    fn generate_id(&self, node: &Node) -> String {
        let (serial, index, namespace) = node.identity();
        let mut numbers = self.document_numbers.borrow_mut();
        let next = numbers.len();
        format!("d{}n{index}x{namespace}", numbers.entry(serial).or_insert(next))
    }

    /// A document that exists but cannot be used counts as missing, with a warning, since a rule may then do less.
    fn is_available(&self, reference: &str) -> Result<bool, String> {
        let Err(failure) = self.load(reference, self.static_base()) else { return Ok(true) };
        match failure.kind {
            LoadFailureKind::Absent => {}
            LoadFailureKind::Fatal => return Err(failure.message),
            _ => self.loader.borrow_mut().findings.warn(Warning::UnavailableDocument, failure.message),
        }
        Ok(false)
    }
}
