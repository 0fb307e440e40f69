//! Compiles an XSD, by laxer rules if the strict ones refuse it.

use collectionfs_common::error::Diagnostic;
use self_cell::self_cell;
use xsd_schema::validation::{SchemaValidator, ValidationFlags};
use xsd_schema::{SchemaError, SchemaSet, XsdVersion};

use super::datatypes::Datatypes;
use super::gather::XsdFiles;
use super::recovery::ContentModels;
use crate::validate::choice::SchemaLocation;
use crate::validate::files::SchemaFiles;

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
    /// Where a content model is ambiguous.
    pub(super) ambiguity: Option<String>,
}

pub fn compile(locations: &[SchemaLocation], files: &mut SchemaFiles) -> Result<Xsd, Diagnostic> {
    let all = XsdFiles::new(locations, files, true)?;
    let version = if all.needs_1_1 { XsdVersion::V1_1 } else { XsdVersion::V1_0 };
    let attempt = |gathered: &XsdFiles, version| {
        let explained = |error: SchemaError| explain(&error, gathered);
        gathered.compile(version).map(|(set, ambiguity)| (set, ambiguity.map(explained))).map_err(explained)
    };
    let mut best = attempt(&all, version);
    if !matches!(best, Ok((_, None))) {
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
                Ok((set, None)) => {
                    best = Ok((set, None));
                    break;
                }
                ambiguous @ Ok(_) if best.is_err() => best = ambiguous,
                _ => {}
            }
        }
    }
    let (set, ambiguity) = best.map_err(|mut error| {
        error.message.extend(files.skipped.iter().chain(&all.replaced).take(1).map(|why| format!(" ({why})")));
        error
    })?;
    Ok(Xsd {
        datatypes: Datatypes::new(&set, !all.needs_1_1),
        models: ContentModels::new(&set),
        prepared: Prepared::new(set, |set| SchemaValidator::new(set, ValidationFlags::PROCESS_ASSERTIONS)),
        skipped: files.skipped.clone(),
        ambiguity: ambiguity.map(|error| error.message),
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
