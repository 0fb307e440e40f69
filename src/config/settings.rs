//! A loaded configuration, and how a name, an alias or a URI selects a collection in it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use collectionfs_common::uri;
use collectionfs_transport::http::HostHeaders;
use collectionfs_xml::LocalCopies;
use url::Url;

use super::definition::Definition;
use super::filters::Filters;
use super::resolvers::ResolverCommand;
use crate::uri::{CollectionUri, Override};

/// The configuration file's validated values, with what the command line or a library's user added.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The bytes of the file that it was read from, if any.
    pub text: Option<Vec<u8>>,
    pub mountpoint: Option<PathBuf>,
    /// A mount of this configuration has a supervisor.
    pub supervise: bool,
    pub base: Option<Url>,
    /// The name of the default collection.
    pub default: Option<String>,
    pub store: Option<PathBuf>,
    /// Further directories that DTDs, includes and schemas may load from.
    pub allow: Vec<PathBuf>,
    pub copies: LocalCopies,
    pub collections: BTreeMap<String, Definition>,
    pub resolvers: BTreeMap<String, ResolverCommand>,
    pub filters: Filters,
    /// The schemes that a library's user has resolvers for.
    pub schemes: Vec<String>,
    pub headers: HostHeaders,
    pub limits: Limits,
    /// Every collection is stable, whatever its source and options say.
    pub all_stable: bool,
    /// The command line's options, which win over those of every collection.
    pub overrides: Vec<Override>,
}

impl Config {
    /// Parses a collection URI with this configuration's base and custom schemes.
    pub fn parse_uri(&self, text: &str) -> Result<CollectionUri> {
        let is_custom =
            |scheme: &str| self.resolvers.keys().chain(&self.schemes).any(|own| own.eq_ignore_ascii_case(scheme));
        CollectionUri::parse_among(text, self.base.as_ref(), is_custom)
    }

    pub fn make_all_stable(&mut self) {
        self.all_stable = true;
        self.collections.values_mut().for_each(Definition::make_stable);
    }

    /// The collection with this name or alias.
    pub fn find(&self, name: &str) -> Option<(&str, &Definition)> {
        let aliased = || self.collections.iter().find(|(_, definition)| definition.aliases.iter().any(|a| a == name));
        let (name, definition) = self.collections.get_key_value(name).or_else(aliased)?;
        Some((name, definition))
    }

    /// [`Config::find`], or else the collection whose alias a relative reference resolves to.
    fn find_reference(&self, reference: &str) -> Option<(&str, &Definition)> {
        let resolved = || uri::resolve(reference, self.base.as_ref()).ok().filter(|_| uri::is_relative(reference));
        self.find(reference).or_else(|| self.find(resolved()?.as_str()))
    }

    /// The collection that a name, an alias or a URI stands for, or the default one if none is given, with its label
    /// for messages. A query after a name or an alias adds to that collection's options.
    pub fn select(&self, uri: Option<&str>) -> Result<(String, Definition)> {
        self.select_with(uri, &[])
    }

    /// [`Config::select`], with options that win over all others.
    pub fn select_with(&self, uri: Option<&str>, overrides: &[Override]) -> Result<(String, Definition)> {
        let no_default =
            || Error::unavailable("there is no default collection; give a URI, or set `default` in a configuration");
        let uri = uri.or(self.default.as_deref()).ok_or_else(no_default)?;
        let (name, query) = match uri.split_once('?') {
            Some((name, query)) if self.find_reference(uri).is_none() => (name, Some(query)),
            _ => (uri, None),
        };
        let (label, mut definition) = match self.find_reference(name) {
            Some((name, definition)) => {
                let mut definition = definition.clone();
                if let Some(query) = query {
                    definition.uri = definition.uri.and_then(|uri| uri.with_query(query, self.base.as_ref()));
                }
                (name.to_owned(), definition)
            }
            None => {
                let label = if name.is_empty() { ".".into() } else { uri::redact(name) };
                (label, Definition::new(self.parse_uri(uri)))
            }
        };
        definition.apply(&[&self.overrides, overrides].concat(), self.base.as_ref(), &self.filters);
        if self.all_stable {
            definition.make_stable();
        }
        Ok((label, definition))
    }
}
