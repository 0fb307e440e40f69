//! A compiled schema as a worker keeps it, and the Schematron that applies when a member has several.

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::file_path;
use url::Url;

use super::choice::SchemaLocation;
use super::files::SchemaFiles;
use super::rules::Rules;
use super::schema::{Schema, compile};
use super::schematron::Schematron;
use crate::dependencies::Dependencies;
use crate::loader::{Loader, LoaderSettings};
use crate::options::Processing;
use crate::reach::Reach;
use crate::tree::XmlTree;

/// The result of compiling a schema, with the key and the dependencies by which a worker reuses it.
pub struct CachedSchema {
    pub locations: Vec<SchemaLocation>,
    /// What it may load. `None` if the user named this local file, so that it may load what lies beside it.
    pub reach: Option<Reach>,
    pub dependencies: Dependencies,
    pub schema: Result<Schema, Diagnostic>,
    pub rules: Rules,
    /// Why a hinted or imported schema is not part of it.
    pub skipped: Option<String>,
}

impl CachedSchema {
    pub fn new(
        locations: Vec<SchemaLocation>,
        reach: Option<Reach>,
        settings: &LoaderSettings,
        options: &Processing,
    ) -> Self {
        let beside = || Some(Reach::Beside(settings.canonical(&file_path(&locations.first()?.url)?)));
        let mut files =
            SchemaFiles::new(Loader::new(settings, reach.clone().or_else(beside).unwrap_or(Reach::Nothing)));
        let compiled = compile(&locations, &mut files, !options.ignores_ids)
            .and_then(|schema| Rules::of(schema, &locations, &options.schematron, &mut files));
        let (schema, rules) =
            compiled.map_or_else(|error| (Err(error), Rules::None), |(schema, rules)| (Ok(schema), rules));
        Self { locations, reach, dependencies: files.loader.dependencies, schema, rules, skipped: files.skipped }
    }
}

/// The rules to obey. Of a file that is given twice, as a grammar and for its rules, only the later entry counts.
fn obeyed(schemas: &[Rc<CachedSchema>]) -> impl Iterator<Item = &Schematron> {
    let url = |schema: &CachedSchema| schema.locations.first().map(|location| location.url.clone());
    let phase = |schema: &CachedSchema| schema.locations.first().and_then(|location| location.phase.clone());
    schemas.iter().enumerate().filter_map(move |(index, schema)| {
        let Rules::Obeyed(rules) = &schema.rules else { return None };
        let replaces = |later: &Rc<CachedSchema>| {
            matches!(later.rules, Rules::Obeyed(_))
                && url(later) == url(schema)
                && (phase(schema).is_none() || phase(later) == phase(schema))
        };
        (!schemas[index + 1..].iter().any(replaces)).then_some(&**rules)
    })
}

/// Fails if a phase is asked for that none of these schemas has. Those that lack it run their default phase.
pub fn check_phase(schemas: &[Rc<CachedSchema>]) -> Result<(), Diagnostic> {
    let missing: Option<Vec<_>> = obeyed(schemas).map(|rules| rules.missing_phase.as_ref()).collect();
    missing.unwrap_or_default().first().map_or(Ok(()), |message| Err(Diagnostic::error(message)))
}

pub fn apply_rules(document: &XmlTree, url: &Url, schemas: &[Rc<CachedSchema>], loader: &mut Loader) {
    match check_phase(schemas) {
        Ok(()) => obeyed(schemas).for_each(|rules| rules.validate(document, url, loader)),
        Err(error) => loader.findings.add(error.at(document.root().and_then(|root| root.tag.position))),
    }
}
