//! Compiles an XSD, by laxer rules if the strict ones refuse it.

use collectionfs_common::error::Diagnostic;
use self_cell::self_cell;
use xsd_schema::validation::{SchemaValidator, ValidationFlags};
use xsd_schema::{SchemaError, SchemaSet, XsdVersion};

use super::gather::XsdFiles;
use super::walk;
use crate::findings::{Findings, Location};
use crate::validate::choice::SchemaLocation;
use crate::validate::files::SchemaFiles;
use crate::xml::tree::XmlTree;

self_cell!(
    struct Prepared {
        owner: SchemaSet,
        #[not_covariant]
        dependent: SchemaValidator,
    }
);

pub struct Xsd {
    prepared: Prepared,
    /// Why a file was left out, which may be why something is not declared.
    skipped: Option<String>,
}

pub fn compile(locations: &[SchemaLocation], files: &mut SchemaFiles) -> Result<Xsd, Diagnostic> {
    let all = XsdFiles::new(locations, files, true)?;
    let version = if all.needs_1_1 { XsdVersion::V1_1 } else { XsdVersion::V1_0 };
    let set = all.compile(version).or_else(|error| {
        // Schemas by different authors often each import their own copy of a namespace, such as XLink. Try only the
        // first.
        let firsts = XsdFiles::new(locations, files, false)?;
        // XSD 1.1 also lifts rules of 1.0 that many published schemas break, and that other validators let pass.
        let attempts = [(&firsts, version), (&all, XsdVersion::V1_1), (&firsts, XsdVersion::V1_1)];
        let set = attempts.into_iter().find_map(|(gathered, version)| gathered.compile(version).ok());
        set.ok_or_else(|| explain(&error, &all, files.skipped.as_deref()))
    })?;
    let prepared = Prepared::new(set, |set| SchemaValidator::new(set, ValidationFlags::PROCESS_ASSERTIONS));
    Ok(Xsd { prepared, skipped: files.skipped.clone() })
}

fn explain(error: &SchemaError, gathered: &XsdFiles, skipped: Option<&str>) -> Diagnostic {
    let mut message = match error {
        SchemaError::XmlError { message, .. }
        | SchemaError::StructuralError { message, .. }
        | SchemaError::NamespaceError { message, .. }
        | SchemaError::FeatureError { message, .. }
        | SchemaError::LimitExceeded { message, .. } => message.clone(),
        other => other.to_string(),
    };
    message.extend(skipped.map(|why| format!(" ({why})")));
    gathered.error(error.location(), message)
}

impl Xsd {
    /// Whether anything in the document has a declaration, which a lax run does not require.
    pub fn validate(&self, document: &XmlTree, is_lax: bool, findings: &mut Findings) -> bool {
        let skipped = self.skipped.as_deref();
        self.prepared
            .with_dependent(|set, validator| walk::validate(document, set, validator, is_lax, skipped))
            .unwrap_or_else(|(error, path)| {
                findings.add_at(Location::of_path(document, &path), error);
                true
            })
    }
}
