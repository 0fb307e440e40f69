//! `[filters.NAME]`, and the binding of a collection's `filter` option to those that it names.

use std::collections::BTreeMap;
use std::path::Path;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_xml::Filter;

use super::table::TomlValue;
use crate::uri::CollectionUri;

/// The configured filters by name.
#[derive(Clone, Debug, Default)]
pub struct Filters(BTreeMap<String, Filter>);

impl Filters {
    /// Reads one `[filters.NAME]` table of the file in `directory`.
    pub(super) fn add(&mut self, value: TomlValue, directory: &Path) -> Result<()> {
        let table = value.table()?.only(&["command", "inputs", "extension", "check", "persistent"])?;
        let filter = Filter {
            name: value.key.to_owned(),
            command: table.optional("command", |command| command.each(TomlValue::string))?.unwrap_or_default(),
            directory: directory.into(),
            inputs: table.optional("inputs", |inputs| inputs.each(TomlValue::path))?.unwrap_or_default(),
            extension: table.optional("extension", extension)?,
            only_checks: table.optional("check", TomlValue::flag)?.unwrap_or(false),
            persistent: table.optional("persistent", TomlValue::flag)?.unwrap_or(false),
        };
        if filter.command.is_empty() {
            return Err(value.error("this filter has no `command`; write it as [\"program\", \"argument\"]"));
        } else if filter.only_checks && filter.extension.is_some() {
            return Err(value.error("with `check = true` members keep their bytes, so drop `extension`"));
        }
        self.0.insert(filter.name.clone(), filter);
        Ok(())
    }

    /// Gives a collection the filters that it names, in the order of its list.
    pub fn bind(&self, mut uri: CollectionUri) -> Result<CollectionUri> {
        let filters = &mut uri.options.processing.filters;
        // A filter may have a comma in its own name.
        let names = filters.iter().flat_map(|list| match self.0.contains_key(&list.name) {
            true => vec![list.name.as_str()],
            false => list.name.split(',').map(str::trim).collect(),
        });
        *filters = names.map(|name| self.get(name)).collect::<Result<_>>()?;
        Ok(uri)
    }

    fn get(&self, name: &str) -> Result<Filter> {
        if name.is_empty() {
            return Err(Error::invalid("`filter` has a comma too many; write a list as `filter=first,second`"));
        }
        self.0.get(name).cloned().ok_or_else(|| {
            let (name, hint) = (one_line(name), suggestion(name, self.0.keys().map(String::as_str)));
            Error::invalid(format!(
                "there is no filter `{name}`; define [filters.{name}] in the file of `--config`{hint}"
            ))
        })
    }
}

fn extension(value: TomlValue) -> Result<String> {
    let written = value.string()?;
    let extension = written.strip_prefix('.').unwrap_or(&written);
    if !(1..32).contains(&extension.len()) || extension.contains(|c: char| c == '/' || c.is_control()) {
        return Err(value.error("an extension has 1 to 31 bytes, with no `/`, such as \"html\""));
    }
    Ok(extension.to_owned())
}
