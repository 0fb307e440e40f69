//! Tells a schema's language by its root, and compiles it.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;

use super::choice::SchemaLocation;
use super::files::{SchemaFiles, Syntax};
use super::relaxng::Grammar;
use super::xsd::{self, Xsd};
use crate::xml_names::{RELAX_NG_NAMESPACE, SCHEMATRON_NAMESPACES, XSD_NAMESPACE};

pub enum Schema {
    Xsd(Xsd),
    RelaxNg(Box<Grammar>),
    /// It is Schematron, or only the Schematron in it is wanted.
    OnlyRules,
    /// There is no such local file, for this reason.
    Missing(String),
    /// The schema is in an unsupported language. The text says which, and what to do.
    Foreign(String),
}

pub fn compile(locations: &[SchemaLocation], files: &mut SchemaFiles, checks_ids: bool) -> Result<Schema, Diagnostic> {
    let [SchemaLocation { namespace: None, url, is_compact, .. }] = locations else {
        return xsd::compile(locations, files).map(Schema::Xsd);
    };
    let shown = show_url(url);
    if url.path().ends_with(".dtd") {
        let fix = "name it in each member's DOCTYPE, and give `dtd-validation=yes`";
        return Ok(Schema::Foreign(format!("{shown} is a DTD; {fix}")));
    }
    let file = match files.read(url.as_str(), *is_compact)? {
        Ok(file) => file,
        Err(why) => return Ok(Schema::Missing(why)),
    };
    let namespace = match &file.syntax {
        Syntax::Xml(root) => &root.tag.name.namespace,
        Syntax::Compact(_) => RELAX_NG_NAMESPACE,
    };
    Ok(match namespace {
        XSD_NAMESPACE => Schema::Xsd(xsd::compile(locations, files)?),
        RELAX_NG_NAMESPACE => Schema::RelaxNg(Box::new(Grammar::compile(&file, files, checks_ids)?)),
        _ if SCHEMATRON_NAMESPACES.contains(&namespace) => Schema::OnlyRules,
        _ => Schema::Foreign(format!(
            "{shown} is not XSD, RELAX NG or Schematron; its root must be in the namespace `{}`, `{}` or `{}`",
            XSD_NAMESPACE, RELAX_NG_NAMESPACE, SCHEMATRON_NAMESPACES[0]
        )),
    })
}
