//! Picks the schemas of a document, keeps them compiled, and validates the document against each.

use std::collections::VecDeque;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::{file_path, show_url};
use url::Url;

use super::authored::{as_authored, check_either};
use super::choice::{self, SchemaLocation, SchemaModel};
use super::relaxng;
use super::schema::{CachedSchema, Schema};
use crate::findings::Findings;
use crate::loader::Loader;
use crate::options::{self, Processing};
use crate::reach::Reach;
use crate::warning::Warning;
use crate::xml::source::XmlSource;
use crate::xml::tree::XmlTree;

/// How many compiled schemas a worker keeps.
const KEPT: usize = 32;

const NO_SCHEMA: &str = "`validation=strict` found no schema for it; give `schema`, or an `xsi:schemaLocation`, or \
                         an `<?xml-model?>` with `xml-model=yes`";

/// A callback that gets a schema's name when its compilation starts, and `None` when that ends.
pub type Announcer = Box<dyn Fn(Option<String>)>;

/// Compiles each schema once, and again when one of its files changes.
pub struct Validator {
    compiled: VecDeque<Rc<CachedSchema>>,
    is_lax: bool,
    checks_ids: bool,
    announce: Announcer,
}

/// The schemas that one document must satisfy.
pub struct Schemas(Vec<Rc<CachedSchema>>);

impl Validator {
    pub fn new(options: &Processing, announce: Announcer) -> Self {
        let is_lax = options.validation == options::Validation::Lax;
        Self { compiled: VecDeque::new(), is_lax, checks_ids: !options.ignores_ids, announce }
    }

    /// The schema that the user named, which may load what lies beside it.
    pub fn named(&mut self, url: &Url, loader: &mut Loader) -> Result<Schemas, Diagnostic> {
        let reach = file_path(url).map_or(Reach::Allowed, |path| Reach::Beside(loader.rules.canonical(&path)));
        let compiled = self.compiled(vec![SchemaLocation::of_any_language(url.clone(), false)], reach, loader);
        match compiled.schema.as_ref().map_err(Diagnostic::clone)? {
            Schema::Missing(why) | Schema::Foreign(why) => Err(Diagnostic::error(why)),
            _ => Ok(Schemas(vec![compiled])),
        }
    }

    /// The schemas that a document's `models` and its `xsi:` attributes name.
    pub fn chosen_by(
        &mut self,
        document: &XmlTree,
        url: &Url,
        models: Vec<SchemaModel>,
        loader: &mut Loader,
    ) -> Result<Schemas, Diagnostic> {
        let mut schemas = Vec::new();
        for model in models {
            let location = match model {
                SchemaModel::Foreign(href) => {
                    loader.findings.warn(Warning::ForeignModel, href);
                    continue;
                }
                SchemaModel::Readable(location) => location,
            };
            let shown = show_url(&location.url);
            let compiled = self.compiled(vec![location], loader.shared_reach(), loader);
            match &compiled.schema {
                Ok(Schema::Foreign(_)) => loader.findings.warn(Warning::ForeignModel, shown),
                _ => schemas.push(compiled),
            }
        }
        let hints = choice::hints(document, url)?;
        if !hints.is_empty() || schemas.is_empty() {
            schemas.push(self.compiled(hints, loader.shared_reach(), loader));
        }
        Ok(Schemas(schemas))
    }

    /// Validates a document while it is parsed, with no tree. Gives `false`, and does nothing, if a schema needs one.
    pub fn stream(&self, source: &XmlSource, schemas: &Schemas, loader: &mut Loader) -> Result<bool, Diagnostic> {
        let grammars = schemas.0.iter().map(|compiled| match &compiled.schema {
            Ok(Schema::RelaxNg(grammar)) => Some(&**grammar),
            _ => None,
        });
        let Some(grammars) = grammars.collect::<Option<Vec<_>>>() else { return Ok(false) };
        relaxng::validate_stream(&grammars, source, loader).map(|()| true)
    }

    pub fn validate(&self, document: &XmlTree, schemas: &Schemas, findings: &mut Findings) {
        let authored = as_authored(document, false);
        for compiled in &schemas.0 {
            findings.extend(check_either(authored.as_ref(), document, |view| self.against(view, compiled)));
        }
    }

    fn against(&self, document: &XmlTree, compiled: &CachedSchema) -> Findings {
        let mut findings = Findings::default();
        let Some(root) = document.root() else { return findings };
        let at_root = |message: &str| Diagnostic::error(message).at(root.tag.position);
        let CachedSchema { schema, skipped, locations, .. } = compiled;
        match schema {
            Err(error) => findings.add(at_root(&error.message)),
            Ok(Schema::Missing(why)) if self.is_lax => findings.warn(Warning::SkippedSchema, why),
            Ok(Schema::Missing(why) | Schema::Foreign(why)) => findings.add(at_root(why)),
            Ok(Schema::RelaxNg(grammar)) => relaxng::validate_tree(grammar, document, &mut findings),
            Ok(Schema::Xsd(set)) => {
                let found_declaration = set.validate(document, self.is_lax, &mut findings);
                match skipped {
                    _ if !self.is_lax && locations.is_empty() && findings.has_errors() => {
                        findings = Findings::default();
                        findings.add(at_root(NO_SCHEMA));
                    }
                    _ if !self.is_lax => {}
                    Some(why) => findings.warn(Warning::SkippedSchema, why),
                    None if locations.is_empty() => findings.warn(Warning::NoSchema, ""),
                    None if !found_declaration => findings.warn(Warning::NothingDeclared, root.tag.name.expanded()),
                    None => {}
                }
            }
        }
        findings
    }

    fn compiled(&mut self, locations: Vec<SchemaLocation>, reach: Reach, loader: &mut Loader) -> Rc<CachedSchema> {
        let index = self.compiled.iter().position(|known| known.locations == locations && known.reach == reach);
        let known =
            index.and_then(|index| self.compiled.remove(index)).filter(|known| known.dependencies.still_holds());
        let compiled = known.unwrap_or_else(|| {
            let names: Vec<String> = locations.iter().map(|location| show_url(&location.url)).collect();
            (self.announce)(Some(names.join(" and ")).filter(|names| !names.is_empty()));
            let compiled = CachedSchema::new(locations, reach, loader.rules, self.checks_ids);
            (self.announce)(None);
            Rc::new(compiled)
        });
        loader.dependencies.extend(&compiled.dependencies);
        self.compiled.push_front(compiled.clone());
        self.compiled.truncate(KEPT);
        compiled
    }
}
