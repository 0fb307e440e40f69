//! The names in a remote: reading, listing, giving and taking away.

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_transport::storage::PutIf;

use super::address::Remote;
use super::format::{IDS, NAMES, PushedRoot, RETIRED, seal, unseal};
use crate::config::check_name;

impl Remote {
    pub(super) fn decode_root(&self, file: &str, bytes: &[u8]) -> Result<PushedRoot> {
        unseal(bytes)
            .map_err(|what| Error::damage(format!("{}: {} cannot be used: {what}", self.shown(), one_line(file))))
    }

    /// The remote's names, sorted.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.list(NAMES)?.iter().filter_map(|file| file.name.strip_prefix(NAMES)).map(str::to_owned).collect())
    }

    /// The root of a name or an id.
    pub(super) fn root(&self, name: &str) -> Result<PushedRoot> {
        let by_id = Hash::from_hex(name).ok().map(|id| format!("{IDS}{id}"));
        for file in by_id.into_iter().chain([format!("{NAMES}{name}")]) {
            if let Some(found) = self.read_current(&file)? {
                return self.decode_root(&file, &found.bytes);
            }
        }
        Err(self.no_such_name(name))
    }

    fn no_such_name(&self, name: &str) -> Error {
        let fix = match self.names() {
            Ok(names) if names.is_empty() => {
                "; nothing was pushed there, so check the path, or `collectionfs push` to it".into()
            }
            Ok(names) => format!(
                "{}; `collectionfs snapshots {}` lists the names",
                suggestion(name, names.iter().map(String::as_str)),
                self.shown()
            ),
            Err(_) => "; check the path and the name".into(),
        };
        Error::unavailable(format!("{} has no snapshot `{}`{fix}", self.shown(), one_line(name)))
    }

    /// Files a root under its id, unless the id has one.
    pub(super) fn restore_id(&self, root: &PushedRoot) -> Result<()> {
        let file = format!("{IDS}{}", root.outline.id);
        if self.read_current(&file)?.is_none() {
            self.storage.put(&file, &seal(root), PutIf::Always)?;
        }
        Ok(())
    }

    /// Keeps a copy of a root that is about to lose its name, so that `gc` spares its packs while its readers
    /// finish.
    pub(super) fn retire(&self, root: &[u8]) -> Result<()> {
        if unseal::<PushedRoot>(root).is_ok() {
            self.storage.put(&self.unique_file(RETIRED)?, root, PutIf::Always)?;
        }
        Ok(())
    }

    /// Takes a name away. Its packs stay until a `gc` after the grace.
    pub fn unpin(&self, name: &str) -> Result<()> {
        check_name(name)?;
        let file = format!("{NAMES}{name}");
        self.retire(&self.read_current(&file)?.ok_or_else(|| self.no_such_name(name))?.bytes)?;
        self.storage.delete(&file)
    }
}
