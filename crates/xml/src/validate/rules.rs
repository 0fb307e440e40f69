//! Decides what becomes of the Schematron that a schema is or holds.

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;

use super::choice::SchemaLocation;
use super::files::{SchemaFiles, Syntax};
use super::schema::Schema;
use super::schematron::{Embedded, Schematron};
use crate::options::SchematronOptions;

/// The Schematron of one schema.
pub enum Rules {
    None,
    /// It has rules, here, that the user did not ask for.
    Skipped(String),
    Obeyed(Box<Schematron>),
}

impl Rules {
    /// Finds the rules of a schema that has just been read through `files`, and compiles them if they are wanted.
    /// Returns them with what else of the schema counts.
    pub fn of(
        schema: Schema,
        locations: &[SchemaLocation],
        options: &SchematronOptions,
        files: &mut SchemaFiles,
    ) -> Result<(Schema, Self), Diagnostic> {
        let (Some(location), Some(first)) = (locations.first(), files.read.first().cloned()) else {
            return Ok((schema, Self::None));
        };
        let is_wanted = location.only_rules || options.obeys_implied();
        let phase = options.phase.as_deref().or(location.phase.as_deref());
        let mut embedded = Embedded::default();
        match (&schema, &first.syntax) {
            (Schema::OnlyRules, Syntax::Xml(root)) if is_wanted => {
                let rules = Schematron::compile(root, &first.url, phase, files)?;
                return Ok((schema, Self::Obeyed(Box::new(rules))));
            }
            (Schema::OnlyRules, _) => return Ok((schema, Self::Skipped(show_url(&first.url)))),
            (Schema::RelaxNg(grammar), _) => {
                grammar
                    .schematron
                    .iter()
                    .for_each(|(url, element)| _ = embedded.collect(&Rc::new(url.clone()), element));
            }
            (Schema::Xsd(_), _) => {
                for file in &files.read {
                    if let Syntax::Xml(root) = &file.syntax {
                        embedded.collect(&Rc::new(file.url.clone()), root);
                    }
                }
            }
            (Schema::Missing(_) | Schema::Foreign(_), _) => return Ok((schema, Self::None)),
        }
        let rules = match embedded.first_rule() {
            None => Self::None,
            Some(place) if !is_wanted => Self::Skipped(place),
            Some(_) => Self::Obeyed(Box::new(Schematron::compile_embedded(&embedded, &first.url, phase, files)?)),
        };
        Ok((if location.only_rules { Schema::OnlyRules } else { schema }, rules))
    }
}
