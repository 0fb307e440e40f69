//! Compiles an XSD, by laxer rules if the strict ones refuse it.

use collectionfs_common::error::Diagnostic;
use self_cell::self_cell;
use xsd_schema::validation::{SchemaValidator, ValidationFlags};
use xsd_schema::{SchemaError, SchemaSet, XsdVersion};

use super::components::Components;
use super::datatypes::Datatypes;
use super::gather::XsdFiles;
use super::recovery::ContentModels;
use crate::validate::choice::SchemaLocation;
use crate::validate::files::SchemaFiles;
use crate::warning::Warning;

self_cell!(
    struct Prepared {
        owner: SchemaSet,
        #[not_covariant]
        dependent: SchemaValidator,
    }
);

pub struct Xsd {
    prepared: Prepared,
    pub(super) datatypes: Datatypes,
    pub(super) models: ContentModels,
    /// Why a file was left out, which may be why something is not declared.
    pub(super) skipped: Option<String>,
    /// What is wrong in the schema itself, each with where it is.
    pub(super) warnings: Vec<(Warning, String)>,
}

pub fn compile(locations: &[SchemaLocation], files: &mut SchemaFiles) -> Result<Xsd, Diagnostic> {
    let all = XsdFiles::new(locations, files, true)?;
    let version = if all.needs_1_1 { XsdVersion::V1_1 } else { XsdVersion::V1_0 };
    let attempt = |gathered: &XsdFiles, version| {
        let explained = |error: SchemaError| explain(&error, gathered);
        let Components { set, ambiguity, bad_restriction } = gathered.compile(version).map_err(explained)?;
        let [ambiguity, bad_restriction] = [ambiguity, bad_restriction].map(|error| error.map(explained));
        Ok::<_, Diagnostic>(Components { set, ambiguity, bad_restriction })
    };
    let mut best = attempt(&all, version);
    if !matches!(best, Ok(Components { ambiguity: None, .. })) {
        // Schemas by different authors often each import their own copy of a namespace, such as XLink. Try only the
        // first.
        let firsts = XsdFiles::new(locations, files, false)?;
        // XSD 1.1 also lifts rules of 1.0 that many published schemas break, and that other validators let pass.
        let attempts = [(&firsts, version), (&all, XsdVersion::V1_1), (&firsts, XsdVersion::V1_1)];
        let is_new = |(gathered, other): &(&XsdFiles, XsdVersion)| {
            gathered.len() != all.len() || (std::ptr::eq(*gathered, &all) && *other != version)
        };
        for (gathered, version) in attempts.into_iter().filter(is_new) {
            match attempt(gathered, version) {
                unambiguous @ Ok(Components { ambiguity: None, .. }) => {
                    best = unambiguous;
                    break;
                }
                ambiguous @ Ok(_) if best.is_err() => best = ambiguous,
                _ => {}
            }
        }
    }
    let Components { set, ambiguity, bad_restriction } = best.map_err(|mut error| {
        error.message.extend(files.skipped.iter().chain(&all.replaced).take(1).map(|why| format!(" ({why})")));
        error
    })?;
    let warnings = [(Warning::AmbiguousSchema, ambiguity), (Warning::InvalidRestriction, bad_restriction)];
    Ok(Xsd {
        datatypes: Datatypes::new(&set, !all.needs_1_1),
        models: ContentModels::new(&set),
        prepared: Prepared::new(set, |set| SchemaValidator::new(set, ValidationFlags::PROCESS_ASSERTIONS)),
        skipped: files.skipped.clone(),
        warnings: warnings.into_iter().filter_map(|(warning, error)| Some((warning, error?.message))).collect(),
    })
}

fn explain(error: &SchemaError, gathered: &XsdFiles) -> Diagnostic {
    let message = match error {
        SchemaError::XmlError { message, .. }
        | SchemaError::StructuralError { message, .. }
        | SchemaError::NamespaceError { message, .. }
        | SchemaError::FeatureError { message, .. }
        | SchemaError::LimitExceeded { message, .. } => message.clone(),
        other => other.to_string(),
    };
    gathered.error(error.location(), message)
}

impl Xsd {
    pub(super) fn with_validator<T>(&self, work: impl FnOnce(&SchemaValidator) -> T) -> T {
        self.prepared.with_dependent(|_, validator| work(validator))
    }

    pub(super) fn set(&self) -> &SchemaSet {
        self.prepared.borrow_owner()
    }
}
