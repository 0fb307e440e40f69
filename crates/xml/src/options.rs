//! The options that decide how members are processed.

use std::path::PathBuf;

use collectionfs_common::choice::{Choice, bad_value};
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use collectionfs_common::uri;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::source_files::OWN_SOURCE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StripSpace {
    #[default]
    No,
    Yes,
    Ignorable,
}

impl Choice for StripSpace {
    const WORDS: &[(&str, Self)] = &[
        ("no", Self::No),
        ("yes", Self::Yes),
        ("ignorable", Self::Ignorable),
        ("false", Self::No),
        ("true", Self::Yes),
        ("0", Self::No),
        ("1", Self::Yes),
    ];
    const OFFERED: usize = 3;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Validation {
    #[default]
    Strip,
    Preserve,
    Lax,
    Strict,
}

impl Choice for Validation {
    const WORDS: &[(&str, Self)] =
        &[("strip", Self::Strip), ("preserve", Self::Preserve), ("lax", Self::Lax), ("strict", Self::Strict)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Parser {
    Xml,
    Html,
}

impl Choice for Parser {
    const WORDS: &[(&str, Self)] = &[
        ("xml", Self::Xml),
        ("html", Self::Html),
        ("org.ccil.cowan.tagsoup.Parser", Self::Html),
        ("nu.validator.htmlparser.sax.HtmlParser", Self::Html),
        ("org.apache.xerces.parsers.SAXParser", Self::Xml),
        ("com.sun.org.apache.xerces.internal.parsers.SAXParser", Self::Xml),
    ];
    const OFFERED: usize = 2;
}

/// The options that decide a member's kind and bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Processing {
    /// `on-error` was given, which asks for members to be parsed.
    pub checked: bool,
    pub strip_space: StripSpace,
    pub xinclude: bool,
    pub validation: Validation,
    /// The option `schema`. A member must satisfy them all.
    pub schemas: Vec<Url>,
    pub xml_model: bool,
    /// `ids=no`: RELAX NG's checks of ids are left out.
    pub ignores_ids: bool,
    pub schematron: SchematronOptions,
    pub dtd_validation: bool,
    pub parser: Option<Parser>,
    pub unparsed: bool,
    /// A label that `encoding_rs` knows, as the user wrote it but in lower case.
    pub encoding: Option<String>,
    pub content_type: Option<String>,
    /// Not sent to workers, since filters run after them. Until a configuration has supplied the filters, this has
    /// one whose name is the option's whole value.
    #[serde(skip)]
    pub filters: Vec<Filter>,
    /// `a.xml.gz` and the like are served as `a.xml`.
    pub decompress: bool,
}

impl Processing {
    /// Sets one option, as a collection's query would. A relative `schema` resolves against `base`.
    pub fn set(&mut self, keyword: &str, value: &str, base: Option<&Url>) -> Result<()> {
        match keyword {
            "strip-space" => self.strip_space = Choice::parse(keyword, value)?,
            "xinclude" => self.xinclude = Choice::parse(keyword, value)?,
            "validation" => self.validation = Choice::parse(keyword, value)?,
            "schema" | "schematron" => self.set_list(keyword, &[value], base)?,
            "xml-model" => self.xml_model = Choice::parse(keyword, value)?,
            "ids" => self.ignores_ids = !bool::parse(keyword, value)?,
            "phase" => self.schematron.phase = Some(value.trim().to_owned()).filter(|phase| !phase.is_empty()),
            "dtd-validation" => self.dtd_validation = Choice::parse(keyword, value)?,
            "filter" if value.trim().is_empty() => self.filters.clear(),
            "filter" => self.filters = vec![Filter { name: value.trim().to_owned(), ..Filter::default() }],
            "parser" => self.parser = Some(Choice::parse(keyword, value)?),
            "unparsed" => self.unparsed = Choice::parse(keyword, value)?,
            "encoding" => self.encoding = Some(encoding(value)?),
            "content-type" => self.content_type = Some(media_type(value)?),
            "decompress" => self.decompress = Choice::parse(keyword, value)?,
            _ => return Err(Error::invalid(format!("`{}` is not an option", one_line(keyword)))),
        }
        Ok(())
    }

    /// The options that a configuration may give several values.
    pub const LISTS: [&str; 2] = ["schema", "schematron"];

    /// Sets one of the [`Processing::LISTS`].
    pub fn set_list(&mut self, keyword: &str, values: &[impl AsRef<str>], base: Option<&Url>) -> Result<()> {
        if keyword == "schematron" {
            return self.schematron.set(values, base);
        }
        self.schemas = values.iter().map(|value| schema(value.as_ref(), base)).collect::<Result<_>>()?;
        Ok(())
    }

    /// Each option that has a value, defaults included. The items of a list have spaces between them.
    pub fn describe(&self) -> impl Iterator<Item = (&'static str, String)> {
        let all = [
            ("strip-space", Some(self.strip_space.word())),
            ("xinclude", Some(self.xinclude.word())),
            ("validation", Some(self.validation.word())),
            ("schema", list(self.schemas.iter().map(show_schema))),
            ("xml-model", self.xml_model.then(|| true.word())),
            ("ids", self.ignores_ids.then(|| false.word())),
            ("dtd-validation", self.dtd_validation.then(|| true.word())),
            ("filter", self.filters.iter().map(|filter| filter.name.clone()).reduce(|list, name| list + "," + &name)),
            ("parser", self.parser.map(Choice::word)),
            ("unparsed", Some(self.unparsed.word())),
            ("encoding", self.encoding.clone()),
            ("content-type", self.content_type.clone()),
            ("decompress", self.decompress.then(|| true.word())),
        ];
        all.into_iter().filter_map(|(keyword, value)| Some((keyword, value?))).chain(self.schematron.describe())
    }

    /// Whether the built-in steps may change a member's bytes.
    pub fn transforms(&self) -> bool {
        self.unparsed || self.xinclude || self.strip_space != StripSpace::No || self.parser == Some(Parser::Html)
    }

    /// The extension that the filters give members' names, if any.
    pub fn extension(&self) -> Option<&str> {
        self.filters.iter().rev().find_map(|filter| filter.extension.as_deref())
    }

    pub fn validates(&self) -> bool {
        matches!(self.validation, Validation::Lax | Validation::Strict)
    }

    /// Whether XML members are checked against a schema of any language.
    pub fn checks_validity(&self) -> bool {
        self.validates() || self.dtd_validation || self.runs_schematron()
    }

    /// Whether any option makes members be parsed.
    pub fn parses(&self) -> bool {
        self.checked || self.parser.is_some() || self.transforms() || self.checks_validity()
    }

    /// Whether a member may have Schematron rules to satisfy.
    pub fn runs_schematron(&self) -> bool {
        !self.schematron.schemas.is_empty() || (self.schematron.obeys_implied() && (self.validates() || self.xml_model))
    }
}

/// The options `schematron` and `phase`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SchematronOptions {
    /// Whether to obey the rules that are inside other schemas, or that an `<?xml-model?>` names. If this is not
    /// given, they are skipped with a warning.
    pub implied: Option<bool>,
    /// The schemas that the user named.
    pub schemas: Vec<Url>,
    pub phase: Option<String>,
}

impl SchematronOptions {
    /// Replaces the value of `schematron` by a list, each item of which is `yes`, `no` or a URI.
    pub fn set(&mut self, values: &[impl AsRef<str>], base: Option<&Url>) -> Result<()> {
        (self.implied, self.schemas) = (None, Vec::new());
        for value in values.iter().map(AsRef::as_ref).filter(|value| !value.trim().is_empty()) {
            match bool::parse("schematron", value) {
                Ok(obeys) => self.implied = Some(obeys),
                Err(_) => self.schemas.push(schema(value, base)?),
            }
        }
        Ok(())
    }

    pub fn obeys_implied(&self) -> bool {
        self.implied == Some(true)
    }

    fn describe(&self) -> Vec<(&'static str, String)> {
        let values = self.implied.map(Choice::word).into_iter().chain(self.schemas.iter().map(show_schema));
        list(values)
            .map(|value| ("schematron", value))
            .into_iter()
            .chain(self.phase.clone().map(|phase| ("phase", phase)))
            .collect()
    }
}

/// A program that members are passed through. A URI gives only its name, and the rest comes from a configuration, so
/// that no URI can start a program.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    pub name: String,
    /// The program and its arguments. Empty until a configuration has supplied them.
    pub command: Vec<String>,
    pub directory: PathBuf,
    /// The files and directories that the filter's results depend on, besides the member.
    pub inputs: Vec<PathBuf>,
    /// The extension that members' names get, without the dot.
    pub extension: Option<String>,
    /// The program accepts or refuses members, and they keep their bytes.
    pub only_checks: bool,
    /// One process serves many members.
    pub persistent: bool,
}

fn schema(value: &str, base: Option<&Url>) -> Result<Url> {
    match value.trim().strip_prefix("!/") {
        Some(path) => uri::resolve(&format!("./{path}"), Url::parse(OWN_SOURCE).ok().as_ref()),
        None => uri::resolve(value.trim(), base).map(|url| uri::without_credentials(&url)),
    }
}

fn show_schema(url: &Url) -> String {
    url.as_str().strip_prefix(OWN_SOURCE).map_or_else(|| url.to_string(), |path| format!("!/{path}"))
}

fn list(items: impl Iterator<Item = String>) -> Option<String> {
    items.reduce(|list, item| list + " " + &item)
}

fn encoding(label: &str) -> Result<String> {
    match collectionfs_common::text::encoding_labelled(label) {
        Some(_) => Ok(label.trim().to_ascii_lowercase()),
        None => Err(bad_value("encoding", label, "a label such as utf-8, utf-16le or windows-1252")),
    }
}

fn media_type(value: &str) -> Result<String> {
    match value.trim().parse::<mime_guess::Mime>() {
        Ok(parsed) if !parsed.subtype().as_str().is_empty() => Ok(parsed.to_string()),
        _ => Err(bad_value("content-type", value, "a media type such as application/xml")),
    }
}
