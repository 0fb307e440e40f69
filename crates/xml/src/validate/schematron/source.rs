//! The elements of a schema, with each `include` and `extends href` replaced by what it refers to.

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;
use url::Url;

use super::xpath::Origin;
use crate::reference::join;
use crate::tree::{Element, elements};
use crate::validate::files::{SchemaFiles, Syntax};
use crate::xml_names::{SCHEMATRON_NAMESPACES, XINCLUDE_NAMESPACE, XML_NAMESPACE, XSLT_NAMESPACE};

/// How deep includes may nest.
const MAX_DEPTH: usize = 64;

/// The XSLT elements that mean the same as one of Schematron's, or that cannot change a verdict.
const XSLT_ELEMENTS: [(&str, &str); 7] = [
    ("key", "xsl:key"),
    ("variable", "let"),
    ("param", "let"),
    ("value-of", "value-of"),
    ("text", "span"),
    ("output", "p"),
    ("preserve-space", "p"),
];

/// The attributes that change what is checked in ways that are not implemented.
const UNSUPPORTED_ATTRIBUTES: [(&str, &str); 5] =
    [("rule", "visit-each"), ("phase", "from"), ("phase", "when"), ("xsl:key", "composite"), ("xsl:key", "collation")];

#[derive(Clone)]
pub struct Source {
    pub element: Rc<Element>,
    pub origin: Origin,
    /// Its children that belong to Schematron. Other vocabularies, such as Quick Fixes, are left out.
    pub children: Vec<Source>,
}

/// What an element is to Schematron: the local name of one of its own, or of the one that an XSLT element stands for.
/// `Ok(None)` is a foreign element that can be ignored.
pub fn kind_of<'a>(element: &'a Element, origin: &Origin) -> Result<Option<&'a str>, Diagnostic> {
    let name = &element.tag.name;
    match name.namespace.as_str() {
        namespace if SCHEMATRON_NAMESPACES.contains(&namespace) => Ok(Some(&name.local)),
        XSLT_NAMESPACE => match XSLT_ELEMENTS.iter().find(|(local, _)| *local == name.local) {
            Some((_, kind)) => Ok(Some(kind)),
            None => Err(unsupported(origin, &format!("`xsl:{}`", name.local))),
        },
        XINCLUDE_NAMESPACE => Err(origin.error(format_args!("`{name}` is not supported; use Schematron's `include`"))),
        _ => Ok(None),
    }
}

pub fn unsupported(origin: &Origin, what: &str) -> Diagnostic {
    origin.error(format_args!("{what} is not supported by the built-in Schematron; run these rules as a filter"))
}

impl Source {
    pub fn kind(&self) -> &str {
        kind_of(&self.element, &self.origin).ok().flatten().unwrap_or_default()
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.element.tag.attribute("", name)
    }

    /// An attribute that is a name or a keyword.
    pub fn token(&self, name: &str) -> Option<&str> {
        self.attribute(name).map(str::trim)
    }

    pub fn required(&self, name: &str) -> Result<&str, Diagnostic> {
        let missing = || self.origin.error(format_args!("`{}` needs the attribute `{name}`", self.element.tag.name));
        self.token(name).ok_or_else(missing)
    }

    pub fn is_abstract(&self) -> bool {
        matches!(self.token("abstract"), Some("true" | "1"))
    }

    pub fn all(&self, kind: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.kind() == kind)
    }

    /// Refuses any child that is not one of `kinds` and not mere documentation.
    pub fn allow_only(&self, kinds: &[&str]) -> Result<(), Diagnostic> {
        let is_allowed = |kind| kinds.contains(&kind) || ["title", "p"].contains(&kind);
        let Some(other) = self.children.iter().find(|child| !is_allowed(child.kind())) else { return Ok(()) };
        Err(unsupported(&other.origin, &format!("`{}` inside `{}`", other.element.tag.name, self.kind())))
    }
}

pub struct SourceReader<'a, 'l> {
    files: &'a mut SchemaFiles<'l>,
    /// The targets of the includes that are being read.
    open: Vec<Url>,
}

impl<'a, 'l> SourceReader<'a, 'l> {
    pub fn new(files: &'a mut SchemaFiles<'l>) -> Self {
        Self { files, open: Vec::new() }
    }

    /// What stands in the place of `element`: itself, what it includes, or nothing if it is foreign.
    pub fn read(&mut self, element: &Rc<Element>, file: &Rc<Url>) -> Result<Vec<Source>, Diagnostic> {
        let origin = Origin { file: file.clone(), position: element.tag.position };
        let Some(kind) = kind_of(element, &origin)? else { return Ok(Vec::new()) };
        let mut source = Source { element: element.clone(), origin, children: Vec::new() };
        let is_present = |(owner, name): &&(&str, &str)| *owner == kind && source.attribute(name).is_some();
        if let Some((_, name)) = UNSUPPORTED_ATTRIBUTES.iter().find(is_present) {
            return Err(unsupported(&source.origin, &format!("the attribute `{name}` of `{kind}`")));
        }
        match kind {
            "include" => return self.include(&source, false),
            "extends" if source.attribute("href").is_some() => return self.include(&source, true),
            "schema" | "phase" | "pattern" | "rule" | "rules" | "diagnostics" => {
                for child in elements(&element.children) {
                    source.children.extend(self.read(child, file)?);
                }
            }
            _ => {}
        }
        Ok(vec![source])
    }

    /// Reads what an `include` or an `extends` refers to. `extends` gives the children of its target. So does an
    /// `include` of a whole schema, since one `schema` cannot be inside another.
    fn include(&mut self, reference: &Source, takes_children: bool) -> Result<Vec<Source>, Diagnostic> {
        let (origin, href) = (&reference.origin, reference.required("href")?);
        let url = join(&origin.file, href).ok_or_else(|| origin.error(format_args!("`{href}` is not a valid URI")))?;
        if self.open.contains(&url) {
            return Err(origin.error(format_args!("{} includes itself", show_url(&url))));
        } else if self.open.len() >= MAX_DEPTH {
            return Err(origin.error(format_args!("includes nest deeper than {MAX_DEPTH} levels")));
        }
        let mut whole = url.clone();
        whole.set_fragment(None);
        let file = self.files.read(whole.as_str(), false).map_err(|error| origin.error(error.message))?;
        let file = file.map_err(|why| origin.error(why))?;
        let target = match (&file.syntax, url.fragment()) {
            (Syntax::Xml(root), Some(id)) => find(root, id),
            (Syntax::Xml(root), None) => Some(root),
            (Syntax::Compact(_), _) => None,
        };
        let nothing = || origin.error(format_args!("`{href}` does not lead to a Schematron element"));
        self.open.push(url.clone());
        let found = self.read(target.ok_or_else(nothing)?, &Rc::new(file.url.clone()))?;
        self.open.pop();
        match found.as_slice() {
            [] => Err(nothing()),
            [only] if takes_children || only.kind() == "schema" => Ok(only.children.clone()),
            _ => Ok(found),
        }
    }
}

fn find<'a>(element: &'a Rc<Element>, id: &str) -> Option<&'a Rc<Element>> {
    match ["", XML_NAMESPACE].iter().any(|namespace| element.tag.attribute(namespace, "id") == Some(id)) {
        true => Some(element),
        false => elements(&element.children).find_map(|child| find(child, id)),
    }
}
