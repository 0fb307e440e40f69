//! Reads every file of an XSD in advance, so that the validator itself opens none.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::uri::show_url;
use url::Url;
use xsd_schema::parser::location::SourceLocation;
use xsd_schema::{SchemaError, XLINK_NAMESPACE, XsdVersion, get_embedded_schema, has_embedded_schema};

use super::components::{self, Components, SchemaTexts};
use super::tidy::tidied;
use crate::reference::join;
use crate::tree::{Element, Node, Tag};
use crate::validate::choice::SchemaLocation;
use crate::validate::files::{SchemaFile, SchemaFiles, Syntax, one_tag_a_line};
use crate::xml_names::{XML_NAMESPACE, XSD_NAMESPACE};

const VERSIONING: &str = "http://www.w3.org/2007/XMLSchema-versioning";

/// The elements that only XSD 1.1 has.
const NEW_IN_1_1: [&str; 7] =
    ["assert", "assertion", "alternative", "openContent", "defaultOpenContent", "override", "explicitTimezone"];

/// The name under which `xsd-schema` knows a file. It is made from the file's index, since the crate would respell a URL.
fn key(index: usize) -> String {
    format!("schema:///{index}.xsd")
}

/// The attribute groups of the XLink schemas that came before the W3C's own.
const XLINK_GROUPS: [&str; 7] =
    ["simpleLink", "extendedLink", "locatorLink", "arcLink", "resourceLink", "titleLink", "emptyLink"];

/// All files of one XSD, with their references to each other replaced by keys.
#[derive(Default)]
pub struct XsdFiles {
    /// Each with its [`tidied`] root.
    files: Vec<(Rc<SchemaFile>, Rc<Element>)>,
    /// The keys of the files that no other needs to refer to: those that were named, and the built-in ones.
    roots: Vec<String>,
    texts: SchemaTexts,
    imported: BTreeSet<String>,
    uses_xlink_groups: bool,
    /// Why an imported file was not read, for which a built-in schema stands in.
    pub replaced: Option<String>,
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
        gathered.roots = (0..gathered.files.len()).map(key).collect();
        (0..gathered.files.len()).try_for_each(|index| gathered.write(index, files))?;
        gathered.add_built_in_schemas();
        Ok(gathered)
    }

    /// Writes the text of a file, and of each that it refers to. Like Xerces it goes depth first, which decides what
    /// the first file for a namespace is.
    fn write(&mut self, index: usize, files: &mut SchemaFiles) -> Result<(), Diagnostic> {
        let Entry::Vacant(text) = self.texts.0.entry(key(index)) else { return Ok(()) };
        text.insert(String::new());
        let (file, root) = self.files[index].clone();
        root.each_tag(&mut |tag| {
            self.needs_1_1 |= NEW_IN_1_1.iter().any(|new| tag.name.is(XSD_NAMESPACE, new));
            let group = tag.attribute("", "ref").and_then(|name| name.trim().rsplit(':').next());
            self.uses_xlink_groups |= group.is_some_and(|group| XLINK_GROUPS.contains(&group));
        });
        self.needs_1_1 |= root.tag.attribute(VERSIONING, "minVersion").is_some_and(|least| least.trim() == "1.1");
        let base = base_of(&root.tag, &file.url);
        let mut children = root.children.clone();
        for child in &mut children {
            let Node::Element(element) = child else { continue };
            let mut tag = element.tag.clone();
            let target = self.link(&mut tag, &base, files).map_err(|error| file.error(tag.position, error.message))?;
            target.map_or(Ok(()), |index| self.write(index, files))?;
            *element = Element::new(tag, element.children.clone());
        }
        self.texts.0.insert(key(index), one_tag_a_line(Element::new(root.tag.clone(), children)));
        Ok(())
    }

    /// Supplies the schemas for `xml:` and XLink, if they are imported but no file has them.
    fn add_built_in_schemas(&mut self) {
        let is_wanted = |namespace| self.imported.contains(namespace) && !self.has(namespace);
        let (wants_xlink, wants_xml) = (is_wanted(XLINK_NAMESPACE), is_wanted(XML_NAMESPACE));
        // The W3C's schema for XLink imports that for `xml:`.
        let wanted =
            [(XLINK_NAMESPACE, wants_xlink), (XML_NAMESPACE, wants_xml || (wants_xlink && !self.has(XML_NAMESPACE)))];
        for (namespace, _) in wanted.into_iter().filter(|(_, is_wanted)| *is_wanted) {
            let text = match namespace == XLINK_NAMESPACE && self.uses_xlink_groups {
                true => include_str!("xlink.xsd").into(),
                false => String::from_utf8_lossy(get_embedded_schema(namespace).unwrap_or_default()),
            };
            self.texts.0.insert(namespace.to_owned(), text.into_owned());
            self.roots.push(namespace.to_owned());
        }
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    /// See [`components::build`].
    pub fn compile(&self, version: XsdVersion) -> Result<Components, SchemaError> {
        components::build(&self.texts, &self.roots, version)
    }

    /// Puts the real files in place of the names and lines that the validator knows.
    pub fn error(&self, location: Option<&SourceLocation>, mut message: String) -> Diagnostic {
        let mut culprit = self.files.first().map(|(file, _)| (file, None));
        for (index, (file, root)) in self.files.iter().enumerate() {
            message = message.replace(&key(index), &show_url(&file.url));
            if let Some(location) = location.filter(|location| location.base_uri == key(index)) {
                culprit = Some((file, position_of_line(root, location.line)));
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

    /// Reads a file, and gives its index. A hint or an import comes with a `namespace`, and gives `None` if its file is
    /// missing, as XSD allows.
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
                let reason = if has_embedded_schema(namespace) { &mut self.replaced } else { &mut files.skipped };
                reason.get_or_insert(why);
                return Ok(None);
            }
        };
        let root = match &file.syntax {
            Syntax::Xml(root) if root.tag.name.is(XSD_NAMESPACE, "schema") => root.clone(),
            _ => return Err(Diagnostic::error(format_args!("{} is not an XML Schema", show_url(&file.url)))),
        };
        Ok(Some(self.files.iter().position(|(known, _)| known.url == file.url).unwrap_or_else(|| {
            self.files.push((file, tidied(&root)));
            self.files.len() - 1
        })))
    }

    /// If the tag refers to another file, puts that file's key in place of the reference, and gives its index.
    fn link(&mut self, tag: &mut Tag, base: &Url, files: &mut SchemaFiles) -> Result<Option<usize>, Diagnostic> {
        let is_import = tag.name.is(XSD_NAMESPACE, "import");
        let namespace = is_import.then(|| tag.attribute("", "namespace").unwrap_or_default().to_owned());
        self.imported.extend(namespace.clone());
        let base = base_of(tag, base);
        let Some(at) = tag.attributes.iter().position(|found| found.name.is("", "schemaLocation")) else {
            return Ok(None);
        };
        let written = &tag.attributes[at].value;
        let url = join(&base, written).map_or_else(|| written.clone(), String::from);
        let is_repeat = !self.follows_every_import && namespace.as_ref().is_some_and(|namespace| self.has(namespace));
        let target = if is_repeat { None } else { self.add(&url, namespace.as_deref(), files)? };
        match target {
            Some(index) => tag.attributes[at].value = key(index),
            None => _ = tag.attributes.remove(at),
        }
        Ok(target)
    }
}

/// The position in its file of the element that starts on this line of [`one_tag_a_line`].
fn position_of_line(root: &Element, line: usize) -> Option<Position> {
    let mut positions = Vec::new();
    root.each_tag(&mut |tag| positions.push(tag.position));
    *positions.get(line.checked_sub(1)?)?
}

fn target_namespace(root: &Element) -> &str {
    root.tag.attribute("", "targetNamespace").unwrap_or_default()
}

fn base_of(tag: &Tag, outer: &Url) -> Url {
    tag.attribute(XML_NAMESPACE, "base").and_then(|own| join(outer, own)).unwrap_or_else(|| outer.clone())
}
