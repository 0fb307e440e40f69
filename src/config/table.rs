//! Typed access to TOML, with errors that give the file, line and column.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{line_and_column, nearest, one_line, show_path};
use collectionfs_common::uri;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use url::Url;

use super::base::base_url;

/// Longer times would overflow the clock when added to it.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A configuration file's text and place.
pub struct ConfigFile<'a> {
    pub text: &'a str,
    pub path: &'a Path,
    /// What relative paths are relative to.
    pub directory: &'a Path,
}

/// A table, with the file that it is in.
#[derive(Clone, Copy)]
pub struct TomlTable<'a> {
    file: &'a ConfigFile<'a>,
    table: &'a DeTable<'a>,
}

/// A value with its key and position, which its errors name.
#[derive(Clone, Copy)]
pub struct TomlValue<'a> {
    file: &'a ConfigFile<'a>,
    pub key: &'a str,
    offset: usize,
    value: &'a DeValue<'a>,
}

impl<'a> ConfigFile<'a> {
    pub fn parse(&self) -> Result<Spanned<DeTable<'a>>> {
        DeTable::parse(self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(line_and_column(self.text, offset).0 - 1).unwrap_or_default();
            let fix = if line.contains(['“', '”', '‘', '’']) {
                "; use straight quotes"
            } else if line.contains('\u{a0}') {
                "; this line has a no-break space, where TOML needs a plain one"
            } else if error.message().contains("escape") || error.message().contains("unicode") {
                "; put a value that has backslashes in 'single quotes'"
            } else {
                ""
            };
            Error::usage(format!("{}: {}{fix}", self.position(offset), one_line(error.message())))
        })
    }

    pub fn top(&'a self, document: &'a Spanned<DeTable<'a>>) -> TomlTable<'a> {
        TomlTable { file: self, table: document.get_ref() }
    }

    fn position(&self, offset: usize) -> String {
        let (line, column) = line_and_column(self.text, offset);
        format!("{}:{line}:{column}", show_path(self.path))
    }
}

impl<'a> TomlTable<'a> {
    /// The table's values, in the order of the file.
    pub fn entries(self) -> Vec<TomlValue<'a>> {
        let entries = self.table.iter().map(|(key, value)| TomlValue {
            file: self.file,
            key: key.get_ref(),
            offset: key.span().start,
            value: value.get_ref(),
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|value| value.offset);
        entries
    }

    /// Refuses any key that is not `known`.
    pub fn only(self, known: &[&str]) -> Result<Self> {
        let Some(unknown) = self.entries().into_iter().find(|value| !known.contains(&value.key)) else {
            return Ok(self);
        };
        let nearest = nearest(unknown.key, known.iter().copied()).map_or("", |(key, _)| key);
        let (position, key) = (unknown.position(), one_line(unknown.key));
        Err(Error::usage(format!("{position}: unknown key `{key}`; the nearest known key is `{nearest}`")))
    }

    pub fn get(self, key: &str) -> Option<TomlValue<'a>> {
        self.entries().into_iter().find(|value| value.key == key)
    }

    pub fn optional<T>(self, key: &str, read: impl FnOnce(TomlValue<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The entries of the table under `key`, which may be missing.
    pub fn entries_of(self, key: &str) -> Result<Vec<TomlValue<'a>>> {
        Ok(self.optional(key, TomlValue::table)?.map(TomlTable::entries).unwrap_or_default())
    }

    /// Overwrites the fields whose keys are given.
    pub fn fill<'f, T: 'f>(
        self,
        fields: impl IntoIterator<Item = (&'f str, &'f mut T)>,
        read: fn(TomlValue<'a>) -> Result<T>,
    ) -> Result<()> {
        for (key, field) in fields {
            if let Some(value) = self.optional(key, read)? {
                *field = value;
            }
        }
        Ok(())
    }
}

impl<'a> TomlValue<'a> {
    /// `FILE:LINE:COLUMN` of the value's key.
    pub fn position(self) -> String {
        self.file.position(self.offset)
    }

    pub fn error(self, message: impl Display) -> Error {
        Error::usage(format!("{}: `{}`: {message}", self.position(), one_line(self.key)))
    }

    fn expected(self, what: &str) -> Error {
        self.error(format_args!("expected {what}"))
    }

    pub fn table(self) -> Result<TomlTable<'a>> {
        let table = self.value.as_table().ok_or_else(|| self.expected("a table, as a [heading] with keys below it"))?;
        Ok(TomlTable { file: self.file, table })
    }

    /// Reads each item of an array. A lone value is an array of one.
    pub fn each<T>(self, read: impl Fn(Self) -> Result<T>) -> Result<Vec<T>> {
        match self.value.as_array() {
            Some(items) => items.iter().map(|item| read(Self { value: item.get_ref(), ..self })).collect(),
            None => Ok(vec![read(self)?]),
        }
    }

    pub fn string(self) -> Result<String> {
        self.value.as_str().map(str::to_owned).ok_or_else(|| self.expected("a string in quotes"))
    }

    /// A string, boolean or number as a query would spell it.
    pub fn scalar(self) -> Result<String> {
        match self.value {
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Integer(_) => self.count().map(|count| count.to_string()),
            _ => self.string(),
        }
    }

    pub fn flag(self) -> Result<bool> {
        self.scalar()
            .and_then(|text| crate::uri::parse_flag(self.key, &text))
            .map_err(|_| self.expected("true or false"))
    }

    pub fn count(self) -> Result<u64> {
        let count =
            self.value.as_integer().and_then(|number| u64::from_str_radix(number.as_str(), number.radix()).ok());
        let quoted = || self.value.as_str()?.trim().parse().ok();
        count.or_else(quoted).ok_or_else(|| self.expected("a whole number, 0 or more"))
    }

    pub fn size(self) -> Result<u64> {
        let size = match self.value.as_str() {
            Some(text) => text.trim().parse().ok().map(|size: bytesize::ByteSize| size.as_u64()),
            None => self.count().ok(),
        };
        size.ok_or_else(|| self.expected("a number of bytes, or a size such as \"256 MiB\""))
    }

    pub fn duration(self) -> Result<Duration> {
        let duration = match self.value {
            DeValue::String(text) => {
                humantime::parse_duration(text.trim()).ok().or(self.count().ok().map(Duration::from_secs))
            }
            DeValue::Float(number) => number.as_str().parse().ok().and_then(|s| Duration::try_from_secs_f64(s).ok()),
            _ => self.count().ok().map(Duration::from_secs),
        };
        let duration = duration.filter(|duration| !duration.is_zero()).map(|duration| duration.min(MAX_DURATION));
        duration.ok_or_else(|| self.expected("seconds above 0, or a time such as \"500ms\""))
    }

    /// A path, relative to the file's directory. `~/` is the home directory.
    pub fn path(self) -> Result<PathBuf> {
        let text = self.string()?;
        if uri::is_windows_path(&text) {
            return Err(self.error("this is a Windows path; give the path as Linux sees it"));
        }
        Ok(self.in_home(&text)?.unwrap_or_else(|| self.file.directory.join(text)))
    }

    pub fn base(self, here: &Url) -> Result<Url> {
        self.reference().and_then(|text| base_url(&text, Some(here)).map_err(|error| error.at(self.position())))
    }

    /// A URI reference, in which `~/` is the home directory.
    pub fn reference(self) -> Result<String> {
        let text = self.string()?;
        Ok(match (self.in_home(&text)?, std::env::home_dir()) {
            (Some(_), Some(home)) => uri::file_uri(&home) + &text[1..],
            _ => text,
        })
    }

    /// The path that `text` means, if it starts with `~/`.
    fn in_home(self, text: &str) -> Result<Option<PathBuf>> {
        let Ok(rest) = Path::new(text).strip_prefix("~") else { return Ok(None) };
        let home = std::env::home_dir().ok_or_else(|| self.error("there is no home directory for `~`"))?;
        Ok(Some(home.join(rest)))
    }
}
