//! Reads every file of an XSD in advance, so that the validator itself opens none.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;
use url::Url;
use xsd_schema::parser::location::SourceLocation;
use xsd_schema::{
    SchemaError, SchemaLoader, SchemaResolver, SchemaSet, SchemaSetBuilder, XsdVersion, get_embedded_schema,
    has_embedded_schema,
};

use crate::reference::join;
use crate::validate::choice::SchemaLocation;
use crate::validate::files::{SchemaFile, SchemaFiles, Syntax, one_tag_a_line};
use crate::xml::tree::{Element, Node, Tag};
use crate::xml_names::{XML_NAMESPACE, XSD_NAMESPACE};

const VERSIONING: &str = "http://www.w3.org/2007/XMLSchema-versioning";

/// The elements that only XSD 1.1 has.
const NEW_IN_1_1: [&str; 7] =
    ["assert", "assertion", "alternative", "openContent", "defaultOpenContent", "override", "explicitTimezone"];

/// The validator knows each file by its index, since it has its own ideas of how URLs are spelled.
fn key(index: usize) -> String {
    format!("schema:///{index}.xsd")
}

#[derive(Clone, Debug, Default)]
struct SchemaTexts(HashMap<String, String>);

impl SchemaLoader for SchemaTexts {
    fn load(&self, location: &str) -> Result<String, SchemaError> {
        self.0.get(location).cloned().ok_or_else(|| SchemaError::resolution(format!("{location} was not read")))
    }

    fn can_load(&self, location: &str) -> bool {
        self.0.contains_key(location)
    }
}

/// All files of one XSD, with their references to each other replaced by keys.
#[derive(Default)]
pub struct XsdFiles {
    files: Vec<(Rc<SchemaFile>, Rc<Element>)>,
    /// How many of the first files were named, and not imported or included.
    named: usize,
    texts: SchemaTexts,
    imported: HashSet<String>,
    follows_every_import: bool,
    pub needs_1_1: bool,
}

impl XsdFiles {
    /// Unless it `follows_every_import`, each namespace comes from the first file that is given for it.
    pub fn new(
        locations: &[SchemaLocation],
        files: &mut SchemaFiles,
        follows_every_import: bool,
    ) -> Result<Self, Diagnostic> {
        let mut gathered = Self { follows_every_import, ..Self::default() };
        for SchemaLocation { url, namespace, .. } in locations {
            let Some(index) = gathered.add(url.as_str(), namespace.as_deref(), files)? else { continue };
            let found = target_namespace(&gathered.files[index].1);
            if let Some(hinted) = namespace.as_ref().filter(|hinted| *hinted != found) {
                let shown = show_url(url);
                let message = format!("{shown} is for the namespace `{found}`, but the hint gives it for `{hinted}`");
                return Err(Diagnostic::error(message));
            }
        }
        gathered.named = gathered.files.len();
        while let Some((file, root)) = gathered.files.get(gathered.texts.0.len()).cloned() {
            root.each_tag(&mut |tag| {
                gathered.needs_1_1 |= NEW_IN_1_1.iter().any(|new| tag.name.is(XSD_NAMESPACE, new))
            });
            gathered.needs_1_1 |=
                root.tag.attribute(VERSIONING, "minVersion").is_some_and(|least| least.trim() == "1.1");
            let text = one_tag_a_line(gathered.linked(&root, &file, files)?);
            gathered.texts.0.insert(key(gathered.texts.0.len()), text);
        }
        Ok(gathered)
    }

    pub fn compile(&self, version: XsdVersion) -> Result<SchemaSet, SchemaError> {
        let resolver = SchemaResolver::with_loader(Box::new(self.texts.clone()));
        let mut builder = SchemaSetBuilder::with_resolver(resolver, version);
        for index in 0..self.named {
            builder.try_add(&key(index))?;
        }
        // The crate carries the W3C's schemas for `xml:` and XLink. The second imports the first.
        let mut wanted: Vec<&str> = self.imported.iter().map(String::as_str).filter(|one| !self.has(one)).collect();
        if wanted.contains(&xsd_schema::XLINK_NAMESPACE) && !self.has(XML_NAMESPACE) && !wanted.contains(&XML_NAMESPACE)
        {
            wanted.push(XML_NAMESPACE);
        }
        for namespace in wanted {
            if let Some(text) = get_embedded_schema(namespace) {
                builder = builder.add_bytes(text, namespace)?;
            }
        }
        let set = builder.compile()?.into_schema_set();
        // XSD lets a missing type pass until it is used, which would blame members for a slip in the schema.
        let of_elements = set.arenas.elements.values().map(|element| &element.deferred_type_error);
        let of_lists = set.arenas.simple_types.values().map(|list| &list.deferred_item_type_error);
        if let Some(missing) = of_elements.chain(of_lists).flatten().next() {
            let location = missing.source.as_ref().and_then(|source| set.source_maps.locate(source));
            return Err(SchemaError::structural("src-resolve", &missing.message, location));
        }
        Ok(set)
    }

    /// Puts the real files in place of the names and lines that the validator knows.
    pub fn error(&self, location: Option<&SourceLocation>, mut message: String) -> Diagnostic {
        let mut culprit = self.files.first().map(|(file, _)| (file, None));
        for (index, (file, _)) in self.files.iter().enumerate() {
            message = message.replace(&key(index), &show_url(&file.url));
            if let Some(location) = location.filter(|location| location.base_uri == key(index)) {
                culprit = Some((file, file.position_of_line(location.line)));
            }
        }
        match culprit {
            Some((file, position)) => file.error(position, message),
            None => Diagnostic::error(message),
        }
    }

    fn has(&self, namespace: &str) -> bool {
        self.files.iter().any(|(_, root)| target_namespace(root) == namespace)
    }

    /// A file's index. XSD lets a hint or an import, which is for a `namespace`, lead nowhere.
    fn add(
        &mut self,
        url: &str,
        namespace: Option<&str>,
        files: &mut SchemaFiles,
    ) -> Result<Option<usize>, Diagnostic> {
        let file = match (files.read(url, false)?, namespace) {
            (Ok(file), _) => file,
            (Err(why), None) => return Err(Diagnostic::error(why)),
            (Err(why), Some(namespace)) => {
                self.imported.insert(namespace.to_owned());
                if !has_embedded_schema(namespace) {
                    files.skipped.get_or_insert(why);
                }
                return Ok(None);
            }
        };
        let root = match &file.syntax {
            Syntax::Xml(root) if root.tag.name.is(XSD_NAMESPACE, "schema") => root.clone(),
            _ => return Err(Diagnostic::error(format_args!("{} is not an XML Schema", show_url(&file.url)))),
        };
        Ok(Some(self.files.iter().position(|(known, _)| known.url == file.url).unwrap_or_else(|| {
            self.files.push((file, root));
            self.files.len() - 1
        })))
    }

    /// The root of a file, with a key in place of each reference to another.
    fn linked(
        &mut self,
        root: &Element,
        file: &SchemaFile,
        files: &mut SchemaFiles,
    ) -> Result<Rc<Element>, Diagnostic> {
        let base = base_of(&root.tag, &file.url);
        let mut children = root.children.clone();
        for child in &mut children {
            let Node::Element(element) = child else { continue };
            let mut tag = element.tag.clone();
            self.link(&mut tag, &base, files).map_err(|error| file.error(element.tag.position, error.message))?;
            *element = Element::new(tag, element.children.clone());
        }
        Ok(Element::new(root.tag.clone(), children))
    }

    fn link(&mut self, tag: &mut Tag, base: &Url, files: &mut SchemaFiles) -> Result<(), Diagnostic> {
        let is_import = tag.name.is(XSD_NAMESPACE, "import");
        let namespace = is_import.then(|| tag.attribute("", "namespace").unwrap_or_default().to_owned());
        self.imported.extend(namespace.clone());
        let base = base_of(tag, base);
        let Some(at) = tag.attributes.iter().position(|found| found.name.is("", "schemaLocation")) else {
            return Ok(());
        };
        let written = &tag.attributes[at].value;
        let url = join(&base, written).map_or_else(|| written.clone(), String::from);
        let is_repeat = !self.follows_every_import && namespace.as_ref().is_some_and(|namespace| self.has(namespace));
        match if is_repeat { None } else { self.add(&url, namespace.as_deref(), files)? } {
            Some(index) => tag.attributes[at].value = key(index),
            None => _ = tag.attributes.remove(at),
        }
        Ok(())
    }
}

fn target_namespace(root: &Element) -> &str {
    root.tag.attribute("", "targetNamespace").unwrap_or_default()
}

fn base_of(tag: &Tag, outer: &Url) -> Url {
    tag.attribute(XML_NAMESPACE, "base").and_then(|own| join(outer, own)).unwrap_or_else(|| outer.clone())
}
