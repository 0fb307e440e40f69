//! Picks the schemas of a document, keeps them compiled, and validates the document against each.

use std::collections::VecDeque;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::{file_path, show_url};
use url::Url;

use super::authored::as_authored;
use super::choice::{self, SchemaLocation, SchemaModel};
use super::schema::{CachedSchema, Schema};
use crate::loader::Loader;
use crate::notice::{Notice, Notices};
use crate::reach::Reach;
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
    announce: Announcer,
}

/// The schemas that one document must satisfy.
pub struct Schemas(Vec<Rc<CachedSchema>>);

impl Validator {
    pub fn new(is_lax: bool, announce: Announcer) -> Self {
        Self { compiled: VecDeque::new(), is_lax, announce }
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
                    loader.notices.add(Notice::ForeignModel, href);
                    continue;
                }
                SchemaModel::Readable(location) => location,
            };
            let shown = show_url(&location.url);
            let compiled = self.compiled(vec![location], loader.shared_reach(), loader);
            match &compiled.schema {
                Ok(Schema::Foreign(_)) => loader.notices.add(Notice::ForeignModel, shown),
                _ => schemas.push(compiled),
            }
        }
        let hints = choice::hints(document, url)?;
        if !hints.is_empty() || schemas.is_empty() {
            schemas.push(self.compiled(hints, loader.shared_reach(), loader));
        }
        Ok(Schemas(schemas))
    }

    pub fn validate(&self, document: &XmlTree, schemas: &Schemas, notices: &mut Notices) -> Result<(), Diagnostic> {
        let authored = as_authored(document, false);
        for compiled in &schemas.0 {
            let verdict = self.against(authored.as_ref().unwrap_or(document), compiled, notices);
            // A schema may even require the `xml:lang` that XInclude added.
            if verdict.is_err() && (authored.is_none() || self.against(document, compiled, notices).is_err()) {
                return verdict;
            }
        }
        Ok(())
    }

    fn against(&self, document: &XmlTree, compiled: &CachedSchema, notices: &mut Notices) -> Result<(), Diagnostic> {
        let Some(root) = document.root() else { return Ok(()) };
        let at_root = |message: &str| Diagnostic::error(message).at(root.tag.position);
        let CachedSchema { schema, skipped, locations, .. } = compiled;
        match schema.as_ref().map_err(|error| at_root(&error.message))? {
            Schema::Missing(why) if self.is_lax => notices.add(Notice::SkippedSchema, why),
            Schema::Missing(why) | Schema::Foreign(why) => return Err(at_root(why)),
            Schema::RelaxNg(grammar) => {
                if let Some(why) = &grammar.ids_unchecked {
                    notices.add(Notice::UncheckedIds, why);
                }
                grammar.validate(root).map_err(|invalid| invalid.located(document))?;
            }
            Schema::Xsd(set) => match (set.validate(document, self.is_lax), skipped) {
                (Err(_), _) if locations.is_empty() && !self.is_lax => return Err(at_root(NO_SCHEMA)),
                (Err(invalid), _) => return Err(invalid.located(document)),
                (Ok(_), _) if !self.is_lax => {}
                (Ok(_), Some(why)) => notices.add(Notice::SkippedSchema, why),
                (Ok(_), None) if locations.is_empty() => notices.add(Notice::NoSchema, ""),
                (Ok(false), None) => notices.add(Notice::NothingDeclared, root.tag.name.expanded()),
                (Ok(true), None) => {}
            },
        }
        Ok(())
    }

    fn compiled(&mut self, locations: Vec<SchemaLocation>, reach: Reach, loader: &mut Loader) -> Rc<CachedSchema> {
        let index = self.compiled.iter().position(|known| known.locations == locations && known.reach == reach);
        let known =
            index.and_then(|index| self.compiled.remove(index)).filter(|known| known.dependencies.still_holds());
        let compiled = known.unwrap_or_else(|| {
            let names: Vec<String> = locations.iter().map(|location| show_url(&location.url)).collect();
            (self.announce)(Some(names.join(" and ")).filter(|names| !names.is_empty()));
            let compiled = CachedSchema::new(locations, reach, loader.rules);
            (self.announce)(None);
            Rc::new(compiled)
        });
        loader.dependencies.extend(&compiled.dependencies);
        self.compiled.push_front(compiled.clone());
        self.compiled.truncate(KEPT);
        compiled
    }
}
