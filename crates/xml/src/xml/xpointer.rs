//! XPointer: shorthand ids, and the `element()`, `xmlns()` and `xpointer()` schemes.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use super::write;
use crate::libxml::{AttributeType, Searchable, Selected};
use crate::tree::{Element, Node, XmlTree, elements};
use crate::xml_names::{is_ncname, is_space};

/// An element, preceded by its ancestors from the root down.
pub type Lineage = Vec<Rc<Element>>;

/// A selected node, after the ancestors that it inherits from if it is an element.
pub type Selection = Vec<(Lineage, Node)>;

/// Why a pointer gives no content.
pub enum PointerFailure {
    Nothing(String),
    /// The pointer uses a scheme or a syntax that is not supported.
    Unsupported(String),
    /// The pointer selects an attribute or a namespace, which cannot be included.
    NotContent(String),
}

/// What pointers search a document with. Each part is made once, since many includes may point into it.
#[derive(Default)]
pub struct PointerIndex {
    ids: OnceCell<Ids>,
    searchable: OnceCell<Result<Searchable, String>>,
}

/// The first element with each id.
struct Ids(HashMap<String, Vec<usize>>);

impl Ids {
    fn of(document: &XmlTree) -> Self {
        let mut ids = Self(HashMap::new());
        elements(&document.children).for_each(|root| ids.add(root, &mut vec![0]));
        ids
    }

    fn add(&mut self, element: &Element, path: &mut Vec<usize>) {
        for id in element.tag.attributes.iter().filter(|attribute| attribute.declared == AttributeType::Id) {
            self.0.entry(id.value.trim().to_owned()).or_insert_with(|| path.clone());
        }
        for (index, child) in elements(&element.children).enumerate() {
            path.push(index);
            self.add(child, path);
            path.pop();
        }
    }
}

/// Follows indexes among elements, from 0, as far as they lead.
pub fn follow(document: &XmlTree, path: &[usize]) -> Lineage {
    let mut nodes = &document.children;
    let step = |&index: &usize| {
        let element = elements(nodes).nth(index)?;
        nodes = &element.children;
        Some(element.clone())
    };
    path.iter().map_while(step).collect()
}

/// What the first part of a pointer that selects anything selects.
pub fn select(document: &XmlTree, index: &PointerIndex, pointer: &str) -> Result<Selection, PointerFailure> {
    let parts = match is_ncname(pointer) {
        true => vec![("element", pointer.to_owned())],
        false => {
            parts(pointer).ok_or_else(|| PointerFailure::Nothing(format!("`{pointer}` is not a valid XPointer")))?
        }
    };
    let (mut namespaces, mut unsupported, mut hint) = (Vec::new(), None, "");
    for (scheme, data) in parts {
        let selected = match scheme {
            "xmlns" => {
                let binding = data.split_once('=');
                namespaces.extend(binding.map(|(prefix, uri)| (prefix.trim().to_owned(), uri.trim().to_owned())));
                continue;
            }
            "element" => {
                hint = "; an id is an `xml:id`, or an attribute that a DTD declares as ID";
                let path = element_scheme(document, index.ids.get_or_init(|| Ids::of(document)), &data);
                Ok(path.map(Selected::Element).into_iter().collect())
            }
            "xpointer" | "xpath1" => {
                hint = "; a name in a namespace needs a prefix that `xmlns()` binds";
                let searchable = index.searchable.get_or_init(|| searchable(document)).as_ref().map_err(String::clone);
                let selected = searchable.and_then(|searchable| searchable.select(&data, &namespaces));
                selected.map_err(|why| format!("`{data}` is not XPath 1.0 that selects nodes ({why})"))
            }
            _ => Err(format!("`{scheme}()` is not supported, so use an id, `element()` or `xpointer()`")),
        };
        match selected {
            Ok(selected) if selected.is_empty() => {}
            Ok(selected) => return nodes(document, selected, pointer),
            Err(why) => _ = unsupported.get_or_insert(why),
        }
    }
    let nothing = format!("the XPointer `{pointer}` selects nothing");
    Err(unsupported.map_or_else(
        || PointerFailure::Nothing(format!("{nothing}{hint}")),
        |why| PointerFailure::Unsupported(format!("{nothing}; {why}")),
    ))
}

/// The document as libxml2 holds it, with the declarations that `id()` needs.
fn searchable(document: &XmlTree) -> Result<Searchable, String> {
    let mut declarations = BTreeSet::new();
    for root in elements(&document.children) {
        root.each_tag(&mut |tag| {
            let ids = tag.attributes.iter().filter(|attribute| attribute.declared == AttributeType::Id);
            declarations.extend(ids.map(|id| format!("<!ATTLIST {} {} ID #IMPLIED>", tag.name, id.name)));
        });
    }
    Searchable::parse(&write::with_doctype(document, "document", &declarations.into_iter().collect::<String>()))
}

fn nodes(document: &XmlTree, selected: Vec<Selected>, pointer: &str) -> Result<Selection, PointerFailure> {
    let mut selection = Vec::new();
    let alone = |node| (Lineage::new(), node);
    for one in selected {
        match one {
            Selected::Document => selection.extend(document.children.iter().cloned().map(alone)),
            Selected::Element(path) => {
                let mut lineage = follow(document, &path);
                selection.extend(lineage.pop().map(|element| (lineage, Node::Element(element))));
            }
            Selected::Text(text) => selection.push(alone(Node::Text(text.into()))),
            Selected::Comment(text) => selection.push(alone(Node::Comment(text.into()))),
            Selected::Instruction(target, data) => selection.push(alone(Node::instruction(&target, &data))),
            Selected::NotContent => {
                let message = format!("the XPointer `{pointer}` selects an attribute or a namespace; select content");
                return Err(PointerFailure::NotContent(message));
            }
        }
    }
    Ok(selection)
}

fn element_scheme(document: &XmlTree, ids: &Ids, data: &str) -> Option<Vec<usize>> {
    let mut steps = data.split('/');
    let mut path = match steps.next()? {
        "" => Vec::new(),
        id => ids.0.get(id)?.clone(),
    };
    for step in steps {
        let number: usize = step.parse().ok().filter(|_| !step.starts_with(['0', '+']))?;
        path.push(number - 1);
    }
    Some(path).filter(|path| !path.is_empty() && follow(document, path).len() == path.len())
}

/// Each `scheme(data)`, with the data's `^` escapes undone.
fn parts(mut pointer: &str) -> Option<Vec<(&str, String)>> {
    let mut parts = Vec::new();
    loop {
        let (scheme, rest) = pointer.split_once('(').filter(|(scheme, _)| scheme.splitn(2, ':').all(is_ncname))?;
        let (mut characters, mut data, mut depth) = (rest.chars(), String::new(), 0);
        loop {
            let mut character = characters.next()?;
            match character {
                '^' => character = characters.next().filter(|escaped| "^()".contains(*escaped))?,
                ')' if depth == 0 => break,
                ')' => depth -= 1,
                '(' => depth += 1,
                _ => {}
            }
            data.push(character);
        }
        parts.push((scheme, data));
        pointer = characters.as_str().trim_start_matches(is_space);
        if pointer.is_empty() {
            return Some(parts);
        }
    }
}
