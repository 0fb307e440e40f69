//! `[filters.NAME]`, and the binding of a collection's `filter` option to one.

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
        let table = value.table()?.only(&["command", "inputs", "extension", "check"])?;
        let filter = Filter {
            name: value.key.to_owned(),
            command: table.optional("command", |command| command.each(TomlValue::string))?.unwrap_or_default(),
            directory: directory.into(),
            inputs: table.optional("inputs", |inputs| inputs.each(TomlValue::path))?.unwrap_or_default(),
            extension: table.optional("extension", extension)?,
            only_checks: table.optional("check", TomlValue::flag)?.unwrap_or(false),
        };
        if filter.command.is_empty() {
            return Err(value.fault("this filter has no `command`; write it as [\"program\", \"argument\"]"));
        } else if filter.only_checks && filter.extension.is_some() {
            return Err(value.fault("with `check = true` members keep their bytes, so drop `extension`"));
        }
        self.0.insert(filter.name.clone(), filter);
        Ok(())
    }

    /// Gives a collection the command of the filter that it names.
    pub fn bind(&self, mut uri: CollectionUri) -> Result<CollectionUri> {
        let Some(filter) = &mut uri.options.processing.filter else { return Ok(uri) };
        *filter = self.0.get(&filter.name).cloned().ok_or_else(|| {
            let (name, hint) = (one_line(&filter.name), suggestion(&filter.name, self.0.keys().map(String::as_str)));
            Error::invalid(format!(
                "there is no filter `{name}`; define [filters.{name}] in the file of `--config`{hint}"
            ))
        })?;
        Ok(uri)
    }
}

fn extension(value: TomlValue) -> Result<String> {
    let written = value.string()?;
    let extension = written.strip_prefix('.').unwrap_or(&written);
    if !(1..32).contains(&extension.len()) || extension.contains(|c: char| c == '/' || c.is_control()) {
        return Err(value.fault("an extension has 1 to 31 bytes, with no `/`, such as \"html\""));
    }
    Ok(extension.to_owned())
}
