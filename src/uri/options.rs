//! The options of a collection, from its query or its configuration.

use std::str::FromStr;

use collectionfs_common::choice::{Choice, bad_value};
use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_xml::Processing;
use serde::{Deserialize, Serialize};
use url::Url;

use super::name_encoding::NameEncoding;
use super::pattern::Pattern;

/// Every keyword that [`Options::set`] takes.
pub const KEYWORDS: [&str; 30] = [
    "select",
    "match",
    "exclude",
    "recurse",
    "stable",
    "copy",
    "layout",
    "on-error",
    "strip-space",
    "xinclude",
    "validation",
    "schema",
    "parser",
    "unparsed",
    "encoding",
    "content-type",
    "metadata",
    "name-encoding",
    "xml-model",
    "ids",
    "schematron",
    "phase",
    "dtd-validation",
    "filter",
    "snapshot",
    "decompress",
    "rev",
    "dir",
    "lfs",
    "mtime",
];

/// The keywords that are taken out of the query of a server's or a resolver's URI. This list never
/// grows, since a URI that works may be passing any other keyword on.
pub const REMOTE_KEYWORDS: &[&str] = KEYWORDS.split_at(17).0;

/// An option that is given apart from the URI, as with `-o`. Its value has no escapes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Override {
    pub keyword: String,
    pub value: String,
}

impl FromStr for Override {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let no_value = || Error::usage("write an option as KEY=VALUE, such as `recurse=yes`");
        let (keyword, value) = text.split_once('=').ok_or_else(no_value)?;
        let keyword = keyword.trim().to_ascii_lowercase();
        if !KEYWORDS.contains(&keyword.as_str()) {
            let hint = suggestion(&keyword, KEYWORDS);
            return Err(Error::usage(format!("`{}` is not an option{hint}", one_line(&keyword))));
        }
        Ok(Self { keyword, value: value.to_owned() })
    }
}

/// Reads yes or no in any of its spellings.
pub fn parse_flag(keyword: &str, value: &str) -> Result<bool> {
    bool::parse(keyword, value)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Tree,
    Flat,
    Ordered,
}

impl Choice for Layout {
    const WORDS: &[(&str, Self)] = &[("tree", Self::Tree), ("flat", Self::Flat), ("ordered", Self::Ordered)];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnError {
    #[default]
    Fail,
    Warning,
    Ignore,
}

impl Choice for OnError {
    const WORDS: &[(&str, Self)] =
        &[("fail", Self::Fail), ("warning", Self::Warning), ("ignore", Self::Ignore), ("warn", Self::Warning)];
    const OFFERED: usize = 3;
}

/// Where members' modification times come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mtime {
    Source,
    /// The time of the snapshot in which a member's bytes last changed.
    Changed,
}

impl Choice for Mtime {
    const WORDS: &[(&str, Self)] = &[("source", Self::Source), ("changed", Self::Changed)];
}

/// All options. `None` leaves the choice to the source.
#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub select: Option<Pattern>,
    pub exclude: Option<Pattern>,
    pub recurse: bool,
    pub stable: Option<bool>,
    pub copy: bool,
    /// The pin or id to serve in place of the source.
    pub snapshot: Option<String>,
    pub layout: Option<Layout>,
    pub on_error: OnError,
    /// The encoding of the names in a ZIP archive that are not marked as UTF-8.
    pub name_encoding: Option<NameEncoding>,
    /// The revision of a git repository.
    pub rev: Option<String>,
    /// The directory in that revision.
    pub dir: Option<String>,
    /// Git LFS pointers are served as their content, and not skipped.
    pub lfs: bool,
    pub mtime: Mtime,
    pub processing: Processing,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            select: None,
            exclude: None,
            recurse: false,
            stable: None,
            copy: true,
            snapshot: None,
            layout: None,
            on_error: OnError::Fail,
            name_encoding: None,
            rev: None,
            dir: None,
            lfs: false,
            mtime: Mtime::Source,
            processing: Processing::default(),
        }
    }
}

impl Options {
    /// Sets one of the [`KEYWORDS`]. A relative `schema` resolves against `base`.
    pub fn set(&mut self, keyword: &str, value: &str, base: Option<&Url>) -> Result<()> {
        let processing = &mut self.processing;
        match keyword {
            "select" | "match" if value.is_empty() => self.select = None,
            "exclude" if value.is_empty() => self.exclude = None,
            "select" => self.select = Some(Pattern::glob("select", value)?),
            "match" => self.select = Some(Pattern::regex("match", value)?),
            "exclude" => self.exclude = Some(Pattern::glob("exclude", value)?),
            "recurse" => self.recurse = Choice::parse(keyword, value)?,
            "stable" => self.stable = Some(Choice::parse(keyword, value)?),
            "snapshot" => self.snapshot = (!value.is_empty()).then(|| value.to_owned()),
            "copy" => self.copy = Choice::parse(keyword, value)?,
            "layout" => self.layout = Some(Choice::parse(keyword, value)?),
            "on-error" => {
                self.on_error = Choice::parse(keyword, value)?;
                processing.checked = true;
            }
            "name-encoding" => self.name_encoding = Some(name_encoding(value)?),
            "rev" => self.rev = Some(revision(value)?),
            "dir" => self.dir = Some(value.to_owned()),
            "mtime" => self.mtime = Choice::parse(keyword, value)?,
            "lfs" => self.lfs = Choice::parse(keyword, value)?,
            // The manifest always has the metadata, so only the value is checked.
            "metadata" => _ = bool::parse(keyword, value)?,
            _ => processing.set(keyword, value, base)?,
        }
        Ok(())
    }

    /// Refuses options that contradict each other.
    pub fn validate(&self) -> Result<()> {
        let is_filtered = self.processing.filters.iter().any(|filter| !filter.only_checks);
        if !self.copy && (self.processing.transforms() || is_filtered) {
            return Err(Error::invalid(
                "`copy=no` stores no bytes, so it cannot be combined with `xinclude`, `strip-space`, \
                 `parser=html`, `unparsed` or a `filter` that is no check; drop one or the other",
            ));
        }
        if !self.copy && self.processing.decompress {
            return Err(Error::invalid("`copy=no` stores no bytes, so it cannot `decompress`; drop one or the other"));
        }
        Ok(())
    }

    /// A warning, with the fix, if an option was given that has no effect.
    pub fn warning_if_ineffective(&self) -> Option<Diagnostic> {
        let processing = &self.processing;
        let (schematron, runs_schematron) = (&processing.schematron, processing.runs_schematron());
        let has_idle_models = processing.xml_model && !schematron.obeys_implied();
        let message = if (has_idle_models || !processing.schemas.is_empty()) && !processing.validates() {
            "`schema` and `xml-model` do nothing alone, so nothing was validated; add `validation=strict`"
        } else if schematron.obeys_implied() && !processing.validates() && !processing.xml_model {
            "`schematron=yes` does nothing alone; add `validation=strict` or `xml-model=yes`, or name a schema with \
             `schematron=URI`"
        } else if schematron.phase.is_some() && !runs_schematron {
            "`phase` does nothing alone; add `schematron`"
        } else {
            return None;
        };
        Some(Diagnostic::warning(message))
    }

    /// Whether `select` or `match` lets a file of this name through.
    pub fn selects(&self, name: &[u8]) -> Result<bool> {
        self.select.as_ref().map_or(Ok(true), |select| select.matches(name))
    }

    pub fn excludes(&self, name: &[u8]) -> Result<bool> {
        self.exclude.as_ref().map_or(Ok(false), |exclude| exclude.matches(name))
    }

    /// The options that decide what a snapshot is, sorted. Given again, they give the same snapshot.
    pub fn recorded(&self) -> Vec<(String, String)> {
        // Giving `on-error`, even with its default value, asks for members to be parsed.
        let counts = |keyword: &str| keyword != "stable" && (keyword != "on-error" || self.processing.checked);
        let options = self.describe().into_iter().filter(|(keyword, _)| counts(keyword));
        let mut options: Vec<_> = options.map(|(keyword, value)| (keyword.to_owned(), value)).collect();
        options.sort_by(|a, b| a.0.cmp(&b.0));
        options
    }

    /// Each option that has a value, defaults included.
    pub fn describe(&self) -> Vec<(&'static str, String)> {
        let patterns = [&self.select, &self.exclude].into_iter().flatten();
        let rest = [
            ("recurse", Some(self.recurse.word())),
            ("stable", self.stable.map(Choice::word)),
            ("copy", Some(self.copy.word())),
            ("layout", self.layout.map(Choice::word)),
            ("on-error", Some(self.on_error.word())),
            ("name-encoding", self.name_encoding.map(NameEncoding::label)),
            ("rev", self.rev.clone()),
            ("dir", self.dir.clone()),
            ("lfs", self.lfs.then(|| self.lfs.word())),
            ("mtime", (self.mtime != Mtime::Source).then(|| self.mtime.word())),
        ];
        let given = rest.into_iter().filter_map(|(keyword, value)| Some((keyword, value?)));
        patterns.map(Pattern::as_option).chain(given).chain(self.processing.describe()).collect()
    }
}

fn revision(value: &str) -> Result<String> {
    match value.trim() {
        rev if rev.is_empty() || rev.starts_with('-') || rev.contains(char::is_control) => {
            Err(bad_value("rev", value, "a branch, a tag or a commit's id"))
        }
        rev => Ok(rev.to_owned()),
    }
}

fn name_encoding(label: &str) -> Result<NameEncoding> {
    let expected = "a label such as cp437, cp850, cp866, shift_jis, gbk or utf-8";
    NameEncoding::labelled(label).ok_or_else(|| bad_value("name-encoding", label, expected))
}
