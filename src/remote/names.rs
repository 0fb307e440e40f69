//! The names in a remote: reading, listing, giving and taking away.

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_store::Store;
use collectionfs_transport::storage::{FileInfo, PutIf, WholeFile};

use super::address::Remote;
use super::files::for_each;
use super::format::{Description, FORMAT_GUARD, IDS, NAMES, PACKS, PushedRoot, RETIRED};
use crate::config::{check_name, may_be_id};
use crate::snapshot::{Snapshot, Summary};

/// A root, and how it was found.
pub struct FoundRoot {
    pub root: PushedRoot,
    /// The id that it was asked for by. The root's own claim is not to be trusted until it is checked against this.
    pub id: Option<Hash>,
    pub file_size: u64,
}

/// What a list of a remote's names says of each.
pub struct Named {
    pub name: String,
    pub summary: Summary,
    /// When the snapshot was given this name. For a root of format 1, when it was taken.
    pub pushed: Timestamp,
    pub description: Description,
}

impl Named {
    fn new(name: &str, root: PushedRoot) -> Result<Self> {
        let (description, pushed) = (root.description(), root.record.map(|record| record.pushed));
        let summary = Snapshot::of_outline(&Store::in_memory(), root.outline, false).summary()?;
        Ok(Self { name: name.into(), summary, pushed: pushed.unwrap_or(summary.taken), description })
    }
}

impl Remote {
    pub(super) fn decode_root(&self, file: &str, bytes: &[u8]) -> Result<PushedRoot> {
        PushedRoot::unseal(bytes)
            .map_err(|what| Error::damage(format!("{}: {} cannot be used: {what}", self.shown(), one_line(file))))
    }

    pub(super) fn name_files(&self) -> Result<Vec<FileInfo>> {
        Ok(self.list(NAMES)?.into_iter().filter(|file| file.name != FORMAT_GUARD).collect())
    }

    /// The remote's names, sorted.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.name_files()?.iter().filter_map(|file| file.name.strip_prefix(NAMES)).map(str::to_owned).collect())
    }

    /// Whether anything that was pushed is there. The storage must be one that can be listed.
    pub fn exists(&self) -> Result<bool> {
        for prefix in [NAMES, IDS, RETIRED, PACKS] {
            if !self.list(prefix)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The root of an id, a name or, failing those, a unique prefix of an id.
    pub(super) fn root(&self, label: &str) -> Result<FoundRoot> {
        let found = match self.find_root(label)? {
            None => self.id_with_prefix(label)?.map_or(Ok(None), |id| self.find_root(&id.to_hex()))?,
            found => found,
        };
        found.ok_or_else(|| self.no_such_name(label))
    }

    /// The root of a whole id or a name, if there is one.
    pub(super) fn find_root(&self, label: &str) -> Result<Option<FoundRoot>> {
        let id = Hash::from_hex(label).ok();
        for file in id.map(|id| format!("{IDS}{id}")).into_iter().chain([format!("{NAMES}{label}")]) {
            if let Some(WholeFile { bytes, .. }) = self.read_current(&file)? {
                return Ok(Some(FoundRoot {
                    root: self.decode_root(&file, &bytes)?,
                    id,
                    file_size: bytes.len() as u64,
                }));
            }
        }
        Ok(None)
    }

    fn id_with_prefix(&self, prefix: &str) -> Result<Option<Hash>> {
        if !is_start_of_id(prefix) || self.is_on_web() {
            return Ok(None);
        }
        let files = self.list(&format!("{IDS}{}", prefix.to_ascii_lowercase()))?;
        match Vec::from_iter(files.iter().filter_map(|file| Hash::from_hex(&file.name[IDS.len()..]).ok()))[..] {
            [] => Ok(None),
            [id] => Ok(Some(id)),
            [one, other, ..] => {
                Err(Error::unavailable(format!("{}: `{prefix}` could mean {one} or {other}; give more", self.shown())))
            }
        }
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
            Err(_) if is_start_of_id(name) => "; check the name, or give the whole id, as it cannot be listed".into(),
            Err(_) => "; check the path and the name".into(),
        };
        Error::unavailable(format!("{} has no snapshot `{}`{fix}", self.shown(), one_line(name)))
    }

    /// Describes the snapshot of a name or an id.
    pub fn describe(&self, label: &str) -> Result<Named> {
        Named::new(label, self.root(label)?.root)
    }

    /// Describes each name, or says why it cannot be read. One that has been taken away meanwhile is left out.
    pub fn describe_all(&self, names: &[String]) -> Result<Vec<Result<Named>>> {
        let describe = |name: &String| {
            let file = format!("{NAMES}{name}");
            Ok(self.read_current(&file)?.map(|found| Named::new(name, self.decode_root(&file, &found.bytes)?)))
        };
        Ok(for_each(names, describe)?.into_iter().flatten().collect())
    }

    /// Writes the name, unless another push has changed it since it was read as `old`.
    pub(super) fn give_name(
        &self,
        name: &str,
        root: &PushedRoot,
        old: Option<&WholeFile>,
        replace: bool,
    ) -> Result<()> {
        let file = format!("{NAMES}{name}");
        old.iter().try_for_each(|old| self.retire(&old.bytes))?;
        let condition = match old {
            None => Some(PutIf::Absent),
            Some(old) => old.version.as_deref().map(PutIf::Version),
        };
        collectionfs_store::failpoint::reached("name-pushing");
        let is_written = match condition {
            Some(condition) if self.storage.honours(condition)? => self.storage.put(&file, &root.seal(), condition)?,
            _ => {
                log::warn!(
                    "{}: this server ignores conditional writes, so two pushes to one name at the same moment may both succeed",
                    self.shown()
                );
                let is_unchanged = self.read_current(&file)?.map(|now| now.bytes).as_ref() == old.map(|old| &old.bytes);
                is_unchanged && self.storage.put(&file, &root.seal(), PutIf::Always)?
            }
        };
        let is_as_good = |winner: PushedRoot| match replace {
            true => winner.outline.has_the_members_of(&root.outline),
            false => winner.outline.id == root.outline.id,
        };
        if is_written || self.read_current(&file)?.is_some_and(|it| PushedRoot::unseal(&it.bytes).is_ok_and(is_as_good))
        {
            return Ok(());
        }
        Err(Error::other(format!(
            "{}: another push has just taken the name `{}`; choose another, or push again with --replace",
            self.shown(),
            one_line(name)
        )))
    }

    /// Keeps a copy of a root that is about to lose its name, so that `gc` spares its packs while its readers
    /// finish.
    fn retire(&self, root: &[u8]) -> Result<()> {
        if PushedRoot::unseal(root).is_ok() { self.write(&self.unique_file(RETIRED)?, root) } else { Ok(()) }
    }

    /// Takes a name away. Its packs stay until a `gc` after the grace.
    pub fn unpin(&self, name: &str) -> Result<()> {
        check_name(name)?;
        let file = format!("{NAMES}{name}");
        self.remove_name(&file, &self.read_current(&file)?.ok_or_else(|| self.no_such_name(name))?.bytes)
    }

    /// Takes away a name that was listed, unless it has gone or been pushed again since. Returns whether it did.
    pub fn unpin_listed(&self, listed: &Named) -> Result<bool> {
        let file = format!("{NAMES}{}", listed.name);
        let Some(WholeFile { bytes, .. }) = self.read_current(&file)? else { return Ok(false) };
        if Named::new(&listed.name, self.decode_root(&file, &bytes)?)?.pushed != listed.pushed {
            return Ok(false);
        }
        self.remove_name(&file, &bytes).map(|()| true)
    }

    fn remove_name(&self, file: &str, root: &[u8]) -> Result<()> {
        // The copy cannot be written to a full remote, where removing a name must still work.
        let retired = self.retire(root);
        self.storage.delete(file)?;
        if let Err(error) = retired {
            log::warn!("{}; so the next `gc` gives {} no grace", error.message(), one_line(file));
        }
        Ok(())
    }
}

fn is_start_of_id(text: &str) -> bool {
    may_be_id(text) && text.len() < 2 * blake3::OUT_LEN
}
