//! Builds a [`Config`] from its file and the command line.

use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result, cause};
use collectionfs_common::limits::Limits;
use collectionfs_common::text::{Charset, line_and_column, normalized, show_path};
use collectionfs_xml::{LocalCopies, Processing};
use url::Url;

use super::base::directory_url;
use super::definition::Definition;
use super::names::{check_name, no_such_collection};
use super::resolvers::ResolverCommand;
use super::settings::Config;
use super::table::{ConfigFile, TomlTable, TomlValue};
use crate::uri::{KEYWORDS, Override};

const TOP_KEYS: &[&str] = &[
    "mountpoint",
    "base",
    "default",
    "store",
    "supervise",
    "allow",
    "map",
    "xml-catalogs",
    "collections",
    "resolvers",
    "filters",
    "hosts",
    "limits",
];
const COLLECTION_KEYS: &[&str] = &["uri", "alias", "preload", "poll"];

/// Where a configuration comes from: a file, and what the command line adds. It is kept so that a reload can read the
/// same again.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    /// The configuration file, by an absolute path.
    pub file: Option<PathBuf>,
    /// A base URI that wins over the file's `base`.
    pub base: Option<Url>,
    /// The base if nothing else gives one.
    pub fallback_base: Option<Url>,
    pub allow: Vec<PathBuf>,
    pub copies: LocalCopies,
    pub overrides: Vec<Override>,
    /// The schemes that a library's user has resolvers for.
    pub schemes: Vec<String>,
}

impl Config {
    /// Reads the file, if there is one, and applies the rest of `sources`.
    pub fn load(sources: &Sources) -> Result<Self> {
        let read = |path: &PathBuf| {
            std::fs::read(path)
                .map_err(|error| Error::usage(format!("cannot read {}: {}", show_path(path), cause(&error))))
        };
        Self::from_text(sources, sources.file.as_ref().map(read).transpose()?)
    }

    /// [`Config::load`] for a file that was read before.
    pub fn from_text(sources: &Sources, text: Option<Vec<u8>>) -> Result<Self> {
        let mut config = match sources.file.as_ref().zip(text.as_ref()) {
            Some((path, text)) => Self::parse_with(text, path, sources.base.clone(), &sources.schemes)?,
            None => Self {
                base: sources.base.clone().or(sources.fallback_base.clone()),
                schemes: sources.schemes.clone(),
                ..Self::default()
            },
        };
        config.text = text;
        config.allow.extend_from_slice(&sources.allow);
        config.copies.extend(&sources.copies);
        config.overrides.clone_from(&sources.overrides);
        config
            .collections
            .values_mut()
            .for_each(|one| one.apply(&sources.overrides, config.base.as_ref(), &config.filters));
        Ok(config)
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(bytes: &[u8], path: &Path, base: Option<Url>) -> Result<Self> {
        Self::parse_with(bytes, path, base, &[])
    }

    fn parse_with(bytes: &[u8], path: &Path, base: Option<Url>, schemes: &[String]) -> Result<Self> {
        let text = decode(bytes, path)?;
        let directory = path.parent().unwrap_or(Path::new("/"));
        let file = ConfigFile { text: &text, path, directory };
        let document = file.parse()?;
        let top = file.top(&document).only(TOP_KEYS)?;
        let here = directory_url(directory)?;
        let own_base = top.optional("base", |value| value.base(&here))?;
        let mut config = Self {
            mountpoint: top.optional("mountpoint", TomlValue::path)?,
            base: base.or(own_base).or(Some(here)),
            store: top.optional("store", TomlValue::path)?,
            supervise: top.optional("supervise", TomlValue::flag)?.unwrap_or(false),
            allow: top.optional("allow", |value| value.each(TomlValue::path))?.unwrap_or_default(),
            schemes: schemes.into(),
            limits: top.optional("limits", read_limits)?.unwrap_or_default(),
            ..Self::default()
        };
        for value in top.entries_of("map")? {
            config.copies.map(value.key, &value.path()?).map_err(|error| value.error(error.message()))?;
        }
        for catalog in top.optional("xml-catalogs", |value| value.each(TomlValue::path))?.unwrap_or_default() {
            config.copies.add_catalog(&catalog)?;
        }
        for value in top.entries_of("resolvers")? {
            config.resolvers.insert(value.key.to_ascii_lowercase(), ResolverCommand::read(value, directory)?);
        }
        for value in top.entries_of("filters")? {
            config.filters.add(value, directory)?;
        }
        for value in top.entries_of("hosts")? {
            let headers = value.table()?.only(&["headers-from-env"])?.entries_of("headers-from-env")?;
            let variables = headers.into_iter().map(|header| Ok((header.key.to_owned(), header.string()?)));
            config.headers.insert(value.key.to_ascii_lowercase(), variables.collect::<Result<_>>()?);
        }
        for value in top.entries_of("collections")? {
            check_name(value.key).map_err(|error| value.error(error.message()))?;
            let definition = config.read_definition(value.table()?, value)?;
            config.collections.insert(value.key.to_owned(), definition);
        }
        config.default = top.optional("default", |value| {
            let name = value.string()?;
            let missing = || value.error(no_such_collection(&name, config.collections.keys()));
            config.find(&name).map(|(name, _)| name.to_owned()).ok_or_else(missing)
        })?;
        Ok(config)
    }

    /// Reads one `[collections.NAME]` table. `whole` is that table as a value, for the position of an error.
    fn read_definition(&self, table: TomlTable, whole: TomlValue) -> Result<Definition> {
        let table = table.only(&[COLLECTION_KEYS, &KEYWORDS].concat())?;
        let written = table.get("uri").ok_or_else(|| whole.error("this collection has no `uri`"))?;
        let base = self.base.as_ref();
        let mut uri = self.parse_uri(&written.reference()?).map_err(|error| error.at(written.position()));
        for option in table.entries().into_iter().filter(|value| KEYWORDS.contains(&value.key)) {
            let is_list = Processing::LISTS.contains(&option.key);
            let texts = if is_list { option.each(TomlValue::scalar)? } else { vec![option.scalar()?] };
            uri = uri.and_then(|mut uri| {
                let set = match texts.as_slice() {
                    [text] => uri.options.set(option.key, text, base),
                    list => uri.options.processing.set_list(option.key, list, base),
                };
                set.map_err(|error| error.at(option.position()))?;
                Ok(uri)
            });
        }
        let unused_alias = |value: TomlValue| match value.string()? {
            alias if self.find(&alias).is_some() => Err(value.error("another collection has this alias")),
            alias => Ok(alias),
        };
        Ok(Definition {
            resolver: uri.as_ref().ok().and_then(|uri| self.resolvers.get(uri.source.scheme())).cloned(),
            snapshot: match &uri {
                Ok(uri) => uri.options.snapshot.clone(),
                Err(_) => table.optional("snapshot", TomlValue::scalar)?,
            },
            uri,
            aliases: table.optional("alias", |value| value.each(unused_alias))?.unwrap_or_default(),
            preload: table.optional("preload", TomlValue::flag)?.unwrap_or(false),
            poll: table.optional("poll", TomlValue::duration)?,
        })
    }
}

/// Text from UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
fn decode(bytes: &[u8], path: &Path) -> Result<String> {
    let charset = Charset::evident(bytes).unwrap_or(Charset::UTF_8);
    charset.decode(bytes).map(|text| normalized(text).into_owned()).map_err(|before| {
        let before = normalized(before.into());
        let ((line, column), path) = (line_and_column(&before, before.len()), show_path(path));
        Error::usage(format!("{path}:{line}:{column}: this is not {}; save the file as UTF-8", charset.name()))
    })
}

/// Reads `[limits]`. A key that is left out keeps its default.
fn read_limits(value: TomlValue) -> Result<Limits> {
    let mut limits = Limits::default();
    let counts = [
        ("members", &mut limits.members),
        ("directory-depth", &mut limits.directory_depth),
        ("element-depth", &mut limits.element_depth),
    ];
    let sizes = [
        ("parsed-size", &mut limits.parsed_size),
        ("entity-expansion", &mut limits.entity_expansion),
        ("process-memory", &mut limits.process_memory),
        ("archive-expansion", &mut limits.archive_expansion),
        ("cache-size", &mut limits.cache_size),
        ("min-free", &mut limits.min_free),
    ];
    let times = [
        ("process-time", &mut limits.process_time),
        ("http-timeout", &mut limits.http_timeout),
        ("command-timeout", &mut limits.command_timeout),
    ];
    let keys = counts.iter().chain(&sizes).map(|limit| limit.0).chain(times.iter().map(|limit| limit.0));
    let table = value.table()?.only(&keys.collect::<Vec<_>>())?;
    table.fill(counts, TomlValue::count)?;
    table.fill(sizes, TomlValue::size)?;
    table.fill(times, TomlValue::duration)?;
    Ok(limits)
}
