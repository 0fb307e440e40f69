//! Words a document's first error. The validator does not say what it expected, so it is shown
//! the document with each name of the grammar in that place, and asked which ones it takes.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::mpsc::channel;

use collectionfs_common::text::suggestion;
use teixml::relaxng::{CompiledSchema, Content, ExpandedName, ValidationErrorKind as Wrong};

use super::datatypes::{ANY_VALUE, registry};
use super::engine::{RngElement, expanded, run};
use super::vocabulary::Vocabulary;
use crate::validate::messages::alternatives;
use crate::xml::reader::ElementError;
use crate::xml_names::{XML_NAMESPACE, is_space, show_expanded};
use collectionfs_common::error::Diagnostic;

/// No names are tried where that would take more elements than this.
const MAX_WORK: usize = 1_000_000;

/// How much of a wrong text is quoted.
const QUOTED: usize = 60;

pub fn first_error(
    root: &Arc<RngElement>,
    schema: &CompiledSchema,
    vocabulary: &Vocabulary,
) -> Result<(), ElementError> {
    let errors = run(schema, &registry(None), [root.clone()]);
    let errors = errors.map_err(|error| (Diagnostic::error(error), vec![0]))?;
    let Some(error) = errors.first() else { return Ok(()) };
    let number = error.location().copied().unwrap_or_default();
    let (mut item, mut path, mut ancestors) = (root, vec![0], Vec::new());
    while let Some((index, child)) = item.elements().enumerate().take_while(|(_, child)| child.number <= number).last()
    {
        ancestors.push(outline(item, index));
        path.push(index);
        item = child;
    }
    let trial = NameTrial { schema, vocabulary, ancestors, item };
    let name = shown(&item.name, None);
    let message = match error.kind() {
        Wrong::UnexpectedElement(_) => trial.unexpected_element(),
        Wrong::UnexpectedAttribute(attribute) => {
            let others = trial.allowed_attributes(&RngElement { attributes: Vec::new(), ..outline(item, 0) });
            let hint = suggestion(&attribute.local, others.iter().map(|other| other.local.as_str()));
            let wanted = expected(others.iter().map(shown_attribute), "no attributes");
            format!("{name} may not have the attribute {}{wanted}{hint}", shown_attribute(attribute))
        }
        Wrong::InvalidAttributeValue(attribute, value) => {
            let wanted = expected(trial.wanted_in_place_of(value), "");
            format!("the attribute {} of {name} may not be {}{wanted}", shown_attribute(attribute), quoted(value))
        }
        Wrong::UnexpectedText => {
            let texts = item
                .children
                .iter()
                .filter_map(|child| if let Content::Text(text) = child { Some(text) } else { None });
            let text = texts
                .clone()
                .find(|text| !text.chars().all(is_space))
                .or(texts.clone().next_back())
                .map_or("", |text| text);
            format!(
                "{name} may not hold the text {}{}",
                quoted(text.trim()),
                expected(trial.wanted_in_place_of(text), "")
            )
        }
        Wrong::MissingContent => trial.incomplete(),
        other => format!("{name}: {other}"),
    };
    Err((Diagnostic::error(message), path))
}

/// An element with only the names of its first `count` children. Nothing else bears on what may follow them.
fn outline(item: &RngElement, count: usize) -> RngElement {
    let children =
        item.elements().take(count).map(|child| Content::Element(Arc::new(RngElement::empty(child.name.clone(), 0))));
    let (attributes, bindings) = (item.attributes.clone(), item.bindings.clone());
    RngElement { attributes, bindings, children: children.collect(), ..RngElement::empty(item.name.clone(), 0) }
}

/// Finds what the grammar expects in place of the invalid element `item`, by validating variants of the document.
struct NameTrial<'a> {
    schema: &'a CompiledSchema,
    vocabulary: &'a Vocabulary,
    /// Outlines, from the root down.
    ancestors: Vec<RngElement>,
    item: &'a RngElement,
}

impl NameTrial<'_> {
    fn unexpected_element(&self) -> String {
        let (name, parent) = (&self.item.name, self.ancestors.last());
        let allowed = self.allowed_elements(&self.ancestors, Some(name));
        let hint = suggestion(
            &name.local,
            allowed.iter().map(|other| other.local.as_str()).filter(|other| *other != name.local),
        );
        let namesake = allowed.iter().find(|other| other.local == name.local);
        let wanted = namesake.map_or(&allowed[..], std::slice::from_ref).iter().map(|other| shown(other, Some(name)));
        let place = parent.map_or("as the root".to_owned(), |parent| format!("here in {}", shown(&parent.name, None)));
        let hint = if namesake.is_some() || allowed.len() == 1 { "" } else { &hint };
        format!("the element {} is not allowed {place}{}{hint}", shown(name, namesake), expected(wanted, ""))
    }

    fn incomplete(&self) -> String {
        let (name, mut whole) = (shown(&self.item.name, None), outline(self.item, usize::MAX));
        if whole.children.is_empty() {
            whole.children.clone_from(&self.item.children);
        }
        let absent = self.allowed_attributes(&whole);
        let complete_with = |choices: Vec<Vec<&ExpandedName>>| {
            let items = choices.into_iter().map(|names| with_attributes(&whole, names));
            self.passes(&self.ancestors, items.collect(), |wrong| *wrong == Wrong::MissingContent)
        };
        let picked = |verdicts: Vec<bool>, wanted| -> Vec<String> {
            absent
                .iter()
                .zip(verdicts)
                .filter(|(_, verdict)| *verdict == wanted)
                .map(|(one, _)| shown_attribute(one))
                .collect()
        };
        let enough = picked(complete_with(absent.iter().map(|one| vec![one]).collect()), true);
        if !enough.is_empty() {
            return format!("{name} lacks the attribute {}", alternatives(enough));
        } else if complete_with(vec![absent.iter().collect()]) == [true] {
            let all_but = absent.iter().map(|one| absent.iter().filter(|other| *other != one).collect());
            return format!(
                "{name} lacks some attributes: {}",
                picked(complete_with(all_but.collect()), false).join(", ")
            );
        }
        let inside = [&self.ancestors[..], &[whole]].concat();
        let elements = self.allowed_elements(&inside, None);
        let elements = elements.iter().map(|other| shown(other, Some(&self.item.name)));
        format!("{name} is incomplete{}", expected(elements.chain(self.wanted_in_place_of("")), ""))
    }

    /// The elements that may come next in the last of `ancestors`.
    fn allowed_elements(&self, ancestors: &[RngElement], found: Option<&ExpandedName>) -> Vec<ExpandedName> {
        let near = ancestors.last().map(|parent| &parent.name).into_iter().chain(found);
        let mut namespaces: BTreeSet<&str> = near.map(|name| name.namespace.as_deref().unwrap_or_default()).collect();
        if ancestors.is_empty() {
            namespaces.extend(self.vocabulary.namespaces.iter().map(String::as_str).chain([""]));
        }
        let locals = &self.vocabulary.elements;
        let names: Vec<_> = namespaces.iter().flat_map(|uri| locals.iter().map(|local| expanded(uri, local))).collect();
        let items = names.iter().map(|name| RngElement::empty(name.clone(), 0)).collect();
        kept(names, self.passes(ancestors, items, |wrong| matches!(wrong, Wrong::UnexpectedElement(_))))
    }

    /// The attributes that could be added to `item`.
    fn allowed_attributes(&self, item: &RngElement) -> Vec<ExpandedName> {
        let names = self.vocabulary.attributes.iter().map(|name| match name.strip_prefix("xml:") {
            Some(local) => expanded(XML_NAMESPACE, local),
            None => expanded("", name),
        });
        let names: Vec<_> = names.filter(|name| item.attributes.iter().all(|(given, _)| given != name)).collect();
        let items = names.iter().map(|name| with_attributes(item, [name])).collect();
        kept(names, self.passes(&self.ancestors, items, |wrong| matches!(wrong, Wrong::UnexpectedAttribute(_))))
    }

    /// The values and types that `value`, or a word of it, was compared with in vain.
    fn wanted_in_place_of(&self, value: &str) -> Vec<String> {
        let mut item = outline(self.item, 0);
        item.children.extend(self.item.children.iter().filter(|child| matches!(child, Content::Text(_))).cloned());
        let (sender, refusals) = channel();
        drop(run(self.schema, &registry(Some(sender)), [placed(&self.ancestors, item)]));
        let is_ours = |refused: &str| refused == value || value.split_ascii_whitespace().any(|word| word == refused);
        let mut seen = HashSet::new();
        let wanted = refusals.try_iter().filter(|(refused, _)| is_ours(refused)).map(|(_, wanted)| wanted);
        wanted.filter(|wanted| seen.insert(wanted.clone())).collect()
    }

    /// For each item, whether it is free of errors of one kind as the next child of `ancestors`.
    fn passes(&self, ancestors: &[RngElement], items: Vec<RngElement>, counts: impl Fn(&Wrong) -> bool) -> Vec<bool> {
        let around: usize = ancestors.iter().map(|ancestor| ancestor.children.len() + 1).sum();
        let mut verdicts = vec![false; items.len()];
        if items.iter().map(|item| around + item.children.len()).sum::<usize>() > MAX_WORK {
            return verdicts;
        }
        let roots = items.into_iter().zip(1..).map(|(item, number)| placed(ancestors, RngElement { number, ..item }));
        if let Ok(errors) = run(self.schema, &registry(None), roots) {
            verdicts.fill(true);
            let failed = errors.iter().filter(|error| counts(error.kind()));
            failed.filter_map(|error| error.location()?.checked_sub(1)).for_each(|index| verdicts[index] = false);
        }
        verdicts
    }
}

fn placed(ancestors: &[RngElement], item: RngElement) -> Arc<RngElement> {
    ancestors.iter().rev().fold(Arc::new(item), |child, ancestor| {
        let mut parent = ancestor.clone();
        parent.children.push(Content::Element(child));
        Arc::new(parent)
    })
}

fn with_attributes<'a>(item: &RngElement, names: impl IntoIterator<Item = &'a ExpandedName>) -> RngElement {
    let mut item = item.clone();
    item.attributes.extend(names.into_iter().map(|name| (name.clone(), ANY_VALUE.to_owned())));
    item
}

fn kept(names: Vec<ExpandedName>, verdicts: Vec<bool>) -> Vec<ExpandedName> {
    names.into_iter().zip(verdicts).filter_map(|(name, passes)| passes.then_some(name)).collect()
}

fn expected(wanted: impl IntoIterator<Item = String>, otherwise: &str) -> String {
    match alternatives(wanted.into_iter().collect()) {
        none if none.is_empty() && otherwise.is_empty() => none,
        none if none.is_empty() => format!("; expected {otherwise}"),
        some => format!("; expected {some}"),
    }
}

/// An element's name, with its namespace if that is what tells it from `other`.
fn shown(name: &ExpandedName, other: Option<&ExpandedName>) -> String {
    if other.is_none_or(|other| other.namespace == name.namespace) {
        format!("`{}`", name.local)
    } else {
        show_expanded(name.namespace.as_deref().unwrap_or_default(), &name.local)
    }
}

fn shown_attribute(name: &ExpandedName) -> String {
    if name.namespace.as_deref() == Some(XML_NAMESPACE) { format!("`xml:{}`", name.local) } else { format!("`{name}`") }
}

fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED) {
        Some((end, _)) => format!("`{}...`", &text[..end]),
        None if text.is_empty() => "empty".to_owned(),
        None => format!("`{text}`"),
    }
}
