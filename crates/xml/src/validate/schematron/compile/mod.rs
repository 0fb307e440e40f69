//! Compiles a schema for one phase.

mod parameters;
mod phase;
mod rule;
mod variables;

use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use url::Url;
use xsd_schema::xpath::functions::FN_NAMESPACE;

use self::parameters::Parameters;
use self::phase::Phase;
use super::embedded::Embedded;
use super::model::{RuleSet, Schematron};
use super::source::{Source, SourceReader, unsupported};
use super::xpath::{Binding, Environment, Expression, Origin, Scope};
use crate::tree::{Element, QName, Tag};
use crate::validate::files::SchemaFiles;
use crate::xml_names::{SCHEMATRON_NAMESPACES, XSD_NAMESPACE};

impl Schematron {
    /// Compiles a schema that has a file of its own.
    pub fn compile(
        root: &Rc<Element>,
        url: &Url,
        phase: Option<&str>,
        files: &mut SchemaFiles,
    ) -> Result<Self, Diagnostic> {
        let file = Rc::new(url.clone());
        match SourceReader::new(files).read(root, &file)?.as_slice() {
            [schema] if schema.kind() == "schema" => compile(schema, binding(schema)?, &[], phase, files),
            _ => {
                let origin = Origin { file, position: root.tag.position };
                Err(origin.error(format_args!("its root is `{}`; name the `schema` that includes it", root.tag.name)))
            }
        }
    }

    /// Compiles the rules inside the schema at `url`. Their binding is `xslt2`, unless an embedded `schema`
    /// element names another.
    pub fn compile_embedded(
        embedded: &Embedded,
        url: &Url,
        phase: Option<&str>,
        files: &mut SchemaFiles,
    ) -> Result<Self, Diagnostic> {
        let (mut reader, mut children, mut query_binding) = (SourceReader::new(files), Vec::new(), Binding::Xslt2);
        for (file, element) in &embedded.elements {
            for source in reader.read(element, file)? {
                match source.kind() {
                    "schema" => {
                        query_binding = binding(&source)?;
                        children.extend(source.children);
                    }
                    "rule" => children.push(implied_element("pattern", source.origin.clone(), vec![source])),
                    _ => children.push(source),
                }
            }
        }
        let schema = implied_element("schema", Origin { file: Rc::new(url.clone()), position: None }, children);
        compile(&schema, query_binding, &embedded.declarations, phase, files)
    }
}

/// Makes the `schema` or `pattern` element that embedded rules are written without.
fn implied_element(local: &str, origin: Origin, children: Vec<Source>) -> Source {
    let name = QName { prefix: String::new(), local: local.into(), namespace: SCHEMATRON_NAMESPACES[0].into() };
    Source { element: Element::new(Tag { name: Rc::new(name), ..Tag::default() }, Vec::new()), origin, children }
}

fn binding(schema: &Source) -> Result<Binding, Diagnostic> {
    match schema.token("queryBinding").unwrap_or("xslt").to_ascii_lowercase().as_str() {
        "xslt" | "xslt1" | "xpath" => Ok(Binding::Xslt1),
        "xslt2" | "xslt3" | "xpath2" | "xpath3" | "xpath31" => Ok(Binding::Xslt2),
        other => Err(unsupported(&schema.origin, &format!("the `queryBinding` `{other}`"))),
    }
}

/// The prefixes that expressions may use. Those of `ns` elements come first and so win, then the namespace declarations
/// of the XML, and then `xs` and `fn`.
fn prefixes<'a>(schema: &'a Source, host: &'a [(String, String)]) -> Result<Vec<(&'a str, &'a str)>, Diagnostic> {
    let mut prefixes: Vec<(&str, &str)> = Vec::new();
    for ns in schema.all("ns") {
        let (prefix, uri) = (ns.required("prefix")?, ns.required("uri")?);
        if let Some((_, other)) = prefixes.iter().find(|(known, other)| *known == prefix && *other != uri) {
            return Err(ns.origin.error(format_args!("the prefix `{prefix}` already stands for `{other}`")));
        }
        prefixes.push((prefix, uri));
    }
    let declared = [schema].into_iter().chain(&schema.children).flat_map(|source| &source.element.tag.declarations);
    prefixes.extend(declared.chain(host).map(|(prefix, namespace)| (prefix.as_str(), namespace.as_str())));
    prefixes.extend([("xs", XSD_NAMESPACE), ("fn", FN_NAMESPACE)]);
    Ok(prefixes)
}

fn compile(
    schema: &Source,
    binding: Binding,
    host_declarations: &[(String, String)],
    phase: Option<&str>,
    files: &SchemaFiles,
) -> Result<Schematron, Diagnostic> {
    schema.allow_only(&["ns", "let", "param", "phase", "pattern", "rules", "diagnostics", "properties", "xsl:key"])?;
    let environment = Environment::new(binding, &prefixes(schema, host_declarations)?, files.loader.reach().clone());
    let mut compiler = Compiler { schema, environment, scope: Scope::new(), parameters: Parameters::default() };
    let phase = Phase::choose(schema, phase)?;
    let active = schema.all("pattern").filter(|pattern| !pattern.is_abstract() && phase.activates(pattern));
    let patterns = active.map(|pattern| Pattern::new(pattern, schema)).collect::<Result<Vec<_>, _>>()?;
    let own_variables = compiler.globals(phase.source, &patterns)?;
    let holders = [schema].into_iter().chain(schema.all("pattern"));
    holders.flat_map(|holder| holder.all("xsl:key")).try_for_each(|key| compiler.key(key))?;

    let (mut for_member, mut rule_sets, global) = (Vec::new(), Vec::new(), compiler.scope.len());
    for (number, (pattern, variables)) in patterns.into_iter().zip(own_variables).enumerate() {
        compiler.parameters = pattern.parameters;
        compiler.scope.truncate(global);
        compiler.scope.extend(variables);
        let concrete = pattern.body.all("rule").filter(|rule| !rule.is_abstract());
        let rules = concrete.map(|rule| compiler.rule(rule, pattern.body, number)).collect::<Result<Vec<_>, _>>()?;
        match [pattern.source, pattern.body].iter().find_map(|source| source.attribute("documents")) {
            Some(text) => rule_sets.push(RuleSet::new(Some(compiler.expression(text, &pattern.source.origin)?), rules)),
            None => for_member.extend(rules),
        }
    }
    rule_sets.insert(0, RuleSet::new(None, for_member));
    Ok(Schematron { environment: compiler.environment, rule_sets, missing_phase: phase.missing })
}

/// An active pattern.
struct Pattern<'a> {
    source: &'a Source,
    /// The abstract pattern that it is an instance of, or else the pattern itself.
    body: &'a Source,
    parameters: Parameters<'a>,
}

impl<'a> Pattern<'a> {
    fn new(source: &'a Source, schema: &'a Source) -> Result<Self, Diagnostic> {
        let body = match source.token("is-a") {
            Some(id) => {
                source.allow_only(&["param", "let"])?;
                let found = schema.all("pattern").find(|known| known.is_abstract() && known.token("id") == Some(id));
                found.ok_or_else(|| source.origin.error(format_args!("no abstract pattern has the id `{id}`")))?
            }
            None => source,
        };
        body.allow_only(if body.is_abstract() {
            &["let", "rule", "xsl:key", "param"]
        } else {
            &["let", "rule", "xsl:key"]
        })?;
        Ok(Self { source, body, parameters: Parameters::new(source, body)? })
    }
}

struct Compiler<'a> {
    schema: &'a Source,
    environment: Environment,
    /// The variables and the parameters that the next expression sees.
    scope: Scope,
    parameters: Parameters<'a>,
}

impl Compiler<'_> {
    fn expression(&mut self, text: &str, origin: &Origin) -> Result<Expression, Diagnostic> {
        self.environment.expression(&self.parameters.substitute(text), origin, &self.scope)
    }
}
