//! The schemas that a document names for itself, with `xsi:` attributes or `<?xml-model?>`.

use std::collections::HashMap;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::text::{Charset, line_and_column, normalized};
use collectionfs_common::uri::redact;
use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;
use url::Url;

use crate::reference::resolve;
use crate::tree::{Element, Node, XmlTree, elements};
use crate::xml::source::XmlSource;
use crate::xml_names::{RELAX_NG_NAMESPACE, SCHEMATRON_NAMESPACES, XSD_NAMESPACE, XSI_NAMESPACE, is_space};

/// Where a schema is.
#[derive(Clone, PartialEq, Eq)]
pub struct SchemaLocation {
    pub url: Url,
    /// The namespace that an `xsi:` attribute gives it for, which also means that it is XSD.
    pub namespace: Option<String>,
    /// It is in RELAX NG's compact syntax, whatever its name.
    pub is_compact: bool,
    /// Only its Schematron counts, even if it is a grammar or an XSD.
    pub only_rules: bool,
    /// The Schematron phase that a model asks for.
    pub phase: Option<String>,
}

impl SchemaLocation {
    pub fn of_any_language(url: Url, is_compact: bool) -> Self {
        Self { url, namespace: None, is_compact, only_rules: false, phase: None }
    }

    pub fn of_rules(url: Url, is_compact: bool, phase: Option<String>) -> Self {
        Self { only_rules: true, phase, ..Self::of_any_language(url, is_compact) }
    }
}

/// What one `<?xml-model?>` names.
pub enum SchemaModel {
    /// XSD or RELAX NG, as far as can be told without reading it.
    Readable(SchemaLocation),
    Schematron(SchemaLocation),
    /// The `href` of a schema in another language.
    Foreign(String),
}

/// The models in a document's prolog.
pub fn models(document: &XmlTree, source: &XmlSource) -> Result<Vec<SchemaModel>, Diagnostic> {
    let prolog = document.children.iter().take_while(|node| !matches!(node, Node::Element(_)));
    let instructions = prolog.filter_map(|node| match node {
        Node::Instruction(text) => model_data(text),
        _ => None,
    });
    let error = |data, why| Diagnostic::error(format_args!("in `<?xml-model{}?>`: {why}", redact(data)));
    let read = |(index, data)| model(data, source.url).map_err(|why| error(data, why).at(position_of(index, source)));
    instructions.enumerate().map(read).collect()
}

/// What follows the target of an instruction, if that is `xml-model`.
fn model_data(instruction: &str) -> Option<&str> {
    instruction.strip_prefix("xml-model").filter(|data| data.chars().next().is_none_or(is_space))
}

/// Where the model with this index starts. A tree has no positions for instructions, so the prolog is read again.
fn position_of(index: usize, source: &XmlSource) -> Option<Position> {
    let wide = Charset::evident(source.bytes).and_then(|charset| charset.decode(source.bytes).ok());
    let text = normalized(wide.unwrap_or_else(|| String::from_utf8_lossy(source.bytes)));
    let (mut reader, mut starts) = (quick_xml::Reader::from_str(&text), Vec::new());
    while starts.len() <= index {
        match reader.read_event().ok()? {
            Event::PI(instruction) => {
                let end = (reader.buffer_position() as usize).checked_sub("?>".len())?;
                let start = end.checked_sub(instruction.len())?;
                starts.extend(model_data(text.get(start..end)?).map(|_| start.saturating_sub("<?".len())));
            }
            Event::Start(_) | Event::Empty(_) | Event::Eof => return None,
            _ => {}
        }
    }
    let (line, column) = line_and_column(&text, starts.pop()?);
    Some((line as u32, column as u32))
}

fn model(data: &str, base: &Url) -> Result<SchemaModel, String> {
    let pairs = Attributes::new(data, 0).map(|attribute| {
        let attribute = attribute.ok()?;
        Some((attribute.key.0, quick_xml::escape::unescape(&attribute.value).ok()?.trim().to_owned()))
    });
    let given: HashMap<_, _> = pairs.collect::<Option<_>>().ok_or("write each part once, as name=\"value\"")?;
    let get = |name: &str| given.get(name).map_or("", String::as_str);
    let (href, media_type) = (get("href"), get("type"));
    let is_compact = media_type.contains("relax-ng-compact");
    let (is_schematron, is_foreign) = match get("schematypens") {
        "" => {
            (href.ends_with(".sch"), media_type.ends_with("-dtd") || href.ends_with(".dtd") || href.ends_with(".nvdl"))
        }
        language if SCHEMATRON_NAMESPACES.contains(&language) => (true, false),
        language => (false, ![XSD_NAMESPACE, RELAX_NG_NAMESPACE].contains(&language)),
    };
    if is_foreign {
        return Ok(SchemaModel::Foreign(redact(href)));
    } else if href.is_empty() {
        return Err("it needs an `href`".to_owned());
    }
    let (url, phase) = (resolve(href, base)?, Some(get("phase").to_owned()).filter(|phase| !phase.is_empty()));
    Ok(match is_schematron {
        true => SchemaModel::Schematron(SchemaLocation::of_rules(url, is_compact, phase)),
        false => SchemaModel::Readable(SchemaLocation::of_any_language(url, is_compact)),
    })
}

/// The first `xsi:` hint for each namespace.
pub fn hints(document: &XmlTree, base: &Url) -> Result<Vec<SchemaLocation>, Diagnostic> {
    let mut found = Vec::new();
    elements(&document.children).try_for_each(|root| collect_hints(root, base, &mut found))?;
    Ok(found)
}

fn collect_hints(element: &Element, base: &Url, found: &mut Vec<SchemaLocation>) -> Result<(), Diagnostic> {
    let tag = &element.tag;
    let base = tag.included_from.as_ref().map_or(base, |from| &from.0);
    let error = |message| Diagnostic::error(message).at(tag.position);
    let qualified = tag.attribute(XSI_NAMESPACE, "schemaLocation").unwrap_or_default();
    let words: Vec<&str> = qualified.split_ascii_whitespace().collect();
    let (pairs, []) = words.as_chunks() else {
        return Err(error("`xsi:schemaLocation` must hold pairs of a namespace and a location".to_owned()));
    };
    let unqualified = tag.attribute(XSI_NAMESPACE, "noNamespaceSchemaLocation").map(|location| ["", location.trim()]);
    for [namespace, location] in pairs.iter().copied().chain(unqualified) {
        if !found.iter().any(|known| known.namespace.as_deref() == Some(namespace)) {
            let url = resolve(location, base).map_err(error)?;
            found.push(SchemaLocation {
                namespace: Some(namespace.to_owned()),
                ..SchemaLocation::of_any_language(url, false)
            });
        }
    }
    elements(&element.children).try_for_each(|child| collect_hints(child, base, found))
}
