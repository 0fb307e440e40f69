//! Picks the schemas of a document, keeps them compiled, and validates the document against each.

use std::collections::VecDeque;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::{file_path, show_url};
use url::Url;

use super::authored::{as_authored, check_either};
use super::cached::{self, CachedSchema};
use super::choice::{self, SchemaLocation, SchemaModel};
use super::relaxng;
use super::rules::Rules;
use super::schema::Schema;
use crate::findings::Findings;
use crate::loader::Loader;
use crate::options::{self, Processing};
use crate::reach::Reach;
use crate::source_files::{STAND_IN, locate};
use crate::tree::XmlTree;
use crate::warning::Warning;
use crate::xml::source::XmlSource;

/// How many compiled schemas a worker keeps.
const KEPT: usize = 32;

const NO_SCHEMA: &str = "`validation=strict` found no schema for it; give `schema`, or an `xsi:schemaLocation`, or \
                         an `<?xml-model?>` with `xml-model=yes`";

const ONLY_SCHEMATRON: &str = "`validation=strict` found only Schematron for it; obey that with `schematron=yes`";

/// A callback that gets a schema's name when its compilation starts, and `None` when that ends.
pub type Announcer = Box<dyn Fn(Option<String>)>;

/// Compiles each schema once, and again when one of its files changes.
pub struct Validator {
    compiled: VecDeque<Rc<CachedSchema>>,
    is_lax: bool,
    options: Processing,
    announce: Announcer,
}

/// The schemas that one document must satisfy.
#[derive(Default)]
pub struct Schemas(Vec<Rc<CachedSchema>>);

impl Schemas {
    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }
}

impl Validator {
    pub fn new(options: &Processing, announce: Announcer) -> Self {
        let is_lax = options.validation == options::Validation::Lax;
        Self { compiled: VecDeque::new(), is_lax, options: options.clone(), announce }
    }

    /// The schemas of the option `schema`.
    pub fn named(&mut self, member: &Url, loader: &mut Loader) -> Result<Schemas, Diagnostic> {
        let mut schemas = Vec::new();
        for url in self.options.schemas.clone() {
            let url = locate(&url, member).map_err(Diagnostic::error)?;
            let compiled = self.named_by_user(SchemaLocation::of_any_language(url.clone(), false), loader)?;
            if matches!(compiled.schema, Ok(Schema::OnlyRules)) {
                return Err(Diagnostic::error(format_args!(
                    "{} is Schematron; give it as `schematron`",
                    show_url(&url)
                )));
            }
            schemas.push(compiled);
        }
        Ok(Schemas(schemas))
    }

    /// The schemas of the option `schematron`. `grammars` are those of the option `schema`, if that is given.
    pub fn named_rules(
        &mut self,
        grammars: Option<&Schemas>,
        member: &Url,
        loader: &mut Loader,
    ) -> Result<Schemas, Diagnostic> {
        let mut schemas = Vec::new();
        for url in self.options.schematron.schemas.clone() {
            let url = locate(&url, member).map_err(Diagnostic::error)?;
            let compiled = self.named_by_user(SchemaLocation::of_rules(url.clone(), false, None), loader)?;
            if matches!(compiled.rules, Rules::None) {
                return Err(Diagnostic::error(format_args!("{} has no Schematron rules", show_url(&url))));
            }
            schemas.push(compiled);
        }
        // Where members choose schemas of their own, one of those may have the phase.
        let members_choose = self.options.xml_model || (self.options.validates() && grammars.is_none());
        if !(members_choose && self.options.schematron.obeys_implied()) {
            cached::check_phase(&[grammars.map_or(&[][..], |grammars| &grammars.0), &schemas].concat())?;
        }
        Ok(Schemas(schemas))
    }

    fn named_by_user(&mut self, location: SchemaLocation, loader: &mut Loader) -> Result<Rc<CachedSchema>, Diagnostic> {
        let reach = match file_path(&location.url) {
            Some(_) => None,
            // A file of the member's own source is trusted no more than the member.
            None if location.url.as_str().starts_with(STAND_IN) => Some(loader.shared_reach()),
            None => Some(Reach::Allowed),
        };
        let compiled = self.compiled(vec![location], reach, loader);
        match compiled.schema.as_ref().map_err(Diagnostic::clone)? {
            Schema::Missing(why) | Schema::Foreign(why) => Err(Diagnostic::error(why)),
            _ => Ok(compiled),
        }
    }

    /// With `schematron=yes`, adds the Schematron that a document's `models` name.
    pub fn add_rules_of(&mut self, models: &[SchemaModel], schemas: &mut Schemas, loader: &mut Loader) {
        for model in models {
            let SchemaModel::Schematron(location) = model else { continue };
            // TEI documents name one file twice: as a grammar, and for the rules inside it.
            let is_same = |known: &SchemaLocation| known.url == location.url && known.phase == location.phase;
            if self.options.schematron.obeys_implied() && !schemas.0.iter().any(|it| it.locations.iter().any(is_same)) {
                schemas.0.push(self.compiled(vec![location.clone()], Some(loader.shared_reach()), loader));
            }
        }
    }

    /// The schemas that a document's `models` and its `xsi:` attributes name.
    pub fn chosen_by(
        &mut self,
        document: &XmlTree,
        url: &Url,
        models: &[SchemaModel],
        loader: &mut Loader,
    ) -> Result<Schemas, Diagnostic> {
        let (mut schemas, mut names_rules) = (Vec::new(), false);
        for model in models {
            let location = match model {
                SchemaModel::Foreign(href) => {
                    loader.findings.warn(Warning::ForeignModel, href);
                    continue;
                }
                SchemaModel::Schematron(location) => {
                    names_rules = true;
                    self.warn_of_skipped_rules(&location.url, &show_url(&location.url), loader);
                    continue;
                }
                SchemaModel::Readable(location) => location.clone(),
            };
            let shown = show_url(&location.url);
            let compiled = self.compiled(vec![location], Some(loader.shared_reach()), loader);
            match &compiled.schema {
                Ok(Schema::Foreign(_)) => loader.findings.warn(Warning::ForeignModel, shown),
                Ok(Schema::OnlyRules) if matches!(compiled.rules, Rules::Skipped(_)) => names_rules = true,
                _ => schemas.push(compiled),
            }
        }
        let hints = choice::hints(document, url)?;
        let has_only_rules = names_rules && hints.is_empty() && schemas.is_empty();
        if has_only_rules && !self.options.schematron.obeys_implied() && !self.is_lax {
            return Err(Diagnostic::error(ONLY_SCHEMATRON).at(document.root().and_then(|root| root.tag.position)));
        }
        if !hints.is_empty() || (schemas.is_empty() && !has_only_rules) {
            schemas.push(self.compiled(hints, Some(loader.shared_reach()), loader));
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

    pub fn validate(&self, document: &XmlTree, url: &Url, schemas: &Schemas, loader: &mut Loader) {
        let authored = as_authored(document, false);
        for compiled in &schemas.0 {
            loader.findings.extend(check_either(authored.as_ref(), document, |view| self.against(view, compiled)));
        }
        cached::apply_rules(document, url, &schemas.0, loader);
    }

    fn warn_of_skipped_rules(&self, url: &Url, place: &str, loader: &mut Loader) {
        if self.options.schematron.implied.is_none()
            && !self.options.schematron.schemas.iter().any(|named| locate(named, url).as_ref() == Ok(url))
        {
            loader.findings.warn(Warning::SkippedSchematron, place);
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
            Ok(Schema::OnlyRules) => {}
            Ok(Schema::RelaxNg(grammar)) => relaxng::validate_tree(grammar, document, &mut findings),
            Ok(Schema::Xsd(set)) => {
                let found_declaration = set.validate(document, self.is_lax, &mut findings);
                match skipped {
                    _ if !self.is_lax && locations.is_empty() && findings.has_errors() => {
                        findings = Findings::default();
                        findings.add(at_root(NO_SCHEMA));
                    }
                    Some(why) => findings.warn(Warning::SkippedSchema, why),
                    None if !self.is_lax => {}
                    None if locations.is_empty() => findings.warn(Warning::NoSchema, ""),
                    None if !found_declaration => findings.warn(Warning::NothingDeclared, root.tag.name.expanded()),
                    None => {}
                }
            }
        }
        findings
    }

    fn compiled(
        &mut self,
        locations: Vec<SchemaLocation>,
        reach: Option<Reach>,
        loader: &mut Loader,
    ) -> Rc<CachedSchema> {
        let index = self.compiled.iter().position(|known| known.locations == locations && known.reach == reach);
        let known =
            index.and_then(|index| self.compiled.remove(index)).filter(|known| known.dependencies.still_holds());
        let compiled = known.unwrap_or_else(|| {
            let names: Vec<String> = locations.iter().map(|location| show_url(&location.url)).collect();
            (self.announce)(Some(names.join(" and ")).filter(|names| !names.is_empty()));
            let compiled = CachedSchema::new(locations, reach, loader.settings, &self.options);
            (self.announce)(None);
            Rc::new(compiled)
        });
        loader.dependencies.extend(&compiled.dependencies);
        if let (Rules::Skipped(place), [location, ..]) = (&compiled.rules, &compiled.locations[..]) {
            self.warn_of_skipped_rules(&location.url, place, loader);
        }
        self.compiled.push_front(compiled.clone());
        self.compiled.truncate(KEPT);
        compiled
    }
}
