//! Roots: small named files that keep tables in the store across restarts.
//!
//! A root's name is `FILE` or `SCOPE/FILE`. A scope is a subdirectory, so that one user of a store can list its own
//! roots without the others'.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::time::SystemTime;

use collectionfs_common::error::{Error, IoContext, Result, cause, may_pass};
use collectionfs_common::text::show_path;

use super::failpoint;
use super::folder::{PACKS, ROOTS};
use super::guard::{Guard, Need};
use super::object::Object;
use super::open::Store;

/// Roots whose file names start with this are the user's data. Any other is a cache.
pub const PIN: &str = "pin.";
const MAGIC: &[u8] = b"collectionfs root 2\n";
const MAX_ROOT_SIZE: u64 = 16 << 20;

/// A root as it was read.
pub struct Root {
    /// The top pages of the tables that it keeps.
    pub(super) tables: Vec<Object>,
    pub payload: Vec<u8>,
    /// These keep the tables even if the root's file is removed.
    _guards: Vec<Guard>,
}

/// The name of the root `file` in a scope. The empty scope is `roots/` itself.
pub fn root_name(scope: &str, file: &str) -> String {
    if scope.is_empty() { file.into() } else { format!("{scope}/{file}") }
}

/// The scope and the file of a root's name.
pub fn split_root_name(name: &str) -> (&str, &str) {
    name.split_once('/').unwrap_or(("", name))
}

pub fn is_pin(root_name: &str) -> bool {
    split_root_name(root_name).1.starts_with(PIN)
}

/// The name that the user gave a pin, whose root is `SCOPE/pin.KEY.NAME`.
pub fn pin_name(root_name: &str) -> &str {
    split_root_name(root_name).1.splitn(3, '.').last().unwrap_or_default()
}

/// Whether a file is a root of another format. One with only a few wrong bytes in its magic is a damaged root of this
/// format.
pub fn is_foreign_root(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start.iter().zip(MAGIC).filter(|(found, own)| found != own).count() > MAGIC.len() / 2
}

impl Store {
    /// The names of the roots of every scope.
    pub fn root_names(&self) -> Result<Vec<String>> {
        let scopes = self.scopes()?.into_iter().chain([String::new()]);
        Ok(scopes.map(|scope| self.root_names_in(&scope)).collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn root_names_in(&self, scope: &str) -> Result<Vec<String>> {
        Ok(self.entries_of(scope, false)?.iter().map(|file| root_name(scope, file)).collect())
    }

    pub fn scopes(&self) -> Result<Vec<String>> {
        self.entries_of("", true)
    }

    fn entries_of(&self, scope: &str, directories: bool) -> Result<Vec<String>> {
        let wanted = |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_dir()) == directories;
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        match fs::read_dir(self.folder.file(ROOTS, scope)).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
            Err(error) if error.kind() == ErrorKind::NotFound && !scope.is_empty() => Ok(Vec::new()),
            entries => Ok(entries
                .cannot("read", &self.folder.shown(ROOTS, scope))?
                .into_iter()
                .filter(wanted)
                .map(name)
                .collect()),
        }
    }

    /// The metadata of a root's file, which is a new file each time that the root is written.
    pub fn root_metadata(&self, name: &str) -> Option<fs::Metadata> {
        self.folder.file(ROOTS, name).metadata().ok()
    }

    /// Reads a root, and keeps its tables whatever other processes do. `None` if there is no such root.
    pub fn read_root(&self, name: &str) -> Result<Option<Root>> {
        let mut found = self.peek_root(name)?;
        while let (Some(root), Some(session)) = (&mut found, &self.session) {
            root._guards = root.tables.iter().map(|top| self.guard_page(*top)).collect();
            session.record(&self.folder, root.tables.iter().copied().map(Need::Table))?;
            failpoint::reached("root-recorded");
            // If the root is still there, any collector has seen it or will see the temporary roots.
            let again = self.peek_root(name)?;
            if again.as_ref().is_some_and(|again| again.tables == root.tables) {
                break;
            }
            found = again;
        }
        Ok(found)
    }

    /// Reads a root without keeping its tables.
    pub(super) fn peek_root(&self, name: &str) -> Result<Option<Root>> {
        let (shown, mut bytes) = (self.folder.shown(ROOTS, name), Vec::new());
        match File::open(self.folder.file(ROOTS, name))
            .and_then(|file| file.take(MAX_ROOT_SIZE).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if !may_pass(&error) => {
                return Err(self.damaged_root(name, &cause(&error)).caused_by(error));
            }
            read => read.cannot("read", &shown)?,
        };
        let decode = || {
            let (checked, _) = bytes.split_last_chunk().filter(|(checked, sum)| blake3::hash(checked) == **sum)?;
            let (tables, payload) = postcard::take_from_bytes::<Vec<Object>>(checked.strip_prefix(MAGIC)?).ok()?;
            Some(Root { tables, payload: payload.into(), _guards: Vec::new() })
        };
        decode().map(Some).ok_or_else(|| self.damaged_root(name, "its checksum is wrong"))
    }

    pub fn damaged_root(&self, name: &str, cause: &str) -> Error {
        Error::damage(format!("{} is damaged: {cause}", show_path(&self.folder.shown(ROOTS, name))))
    }

    /// Puts a root in place, durably. The caller has guards on the `tables`, and their batch has committed. False if
    /// there is a root of that name, and `existing` says to keep it.
    pub fn write_root(
        &self,
        name: &str,
        tables: &[Object],
        payload: &[u8],
        min_free: u64,
        existing: Existing,
    ) -> Result<bool> {
        let mut bytes = postcard::to_extend(tables, MAGIC.to_vec()).map_err(Error::other)?;
        bytes.extend(payload);
        bytes.extend(blake3::hash(&bytes).as_bytes());
        self.folder.check_space(bytes.len() as u64, min_free)?;
        self.place_root(name, &bytes, None, existing)
    }

    /// Like [`Store::write_root`], but takes the bytes of a root's file. `written` is the time to give the file.
    pub fn place_root(
        &self,
        name: &str,
        bytes: &[u8],
        written: Option<SystemTime>,
        existing: Existing,
    ) -> Result<bool> {
        self.sync()?;
        // Another process may have named a pack that the root needs, and been killed before it synced that name.
        self.folder.sync(PACKS)?;
        let ((file, mut path), shown) = (self.folder.temporary_file(bytes)?, self.folder.shown(ROOTS, name));
        written.map_or(Ok(()), |time| file.set_modified(time)).cannot("write", &shown)?;
        failpoint::reached("root-written");
        file.sync_all().cannot("write", &shown)?;
        failpoint::reached("root-synced");
        let (scope, target) = (split_root_name(name).0, self.folder.file(ROOTS, name));
        loop {
            let placed =
                if existing == Existing::Replace { path.persist(&target) } else { path.persist_noclobber(&target) };
            match placed {
                Ok(()) => break,
                Err(failed) if failed.error.kind() == ErrorKind::AlreadyExists => return Ok(false),
                // Garbage collection removes the directory of a scope whenever it is empty.
                Err(failed) if failed.error.kind() == ErrorKind::NotFound && failed.path.exists() => {
                    fs::create_dir_all(self.folder.file(ROOTS, scope)).cannot("write", &shown)?;
                    path = failed.path;
                }
                Err(failed) => return Err(failed.error).cannot("write", &shown),
            }
        }
        failpoint::reached("root-named");
        self.sync_scope(scope)?;
        if scope.is_empty() { Ok(true) } else { self.folder.sync(ROOTS).map(|()| true) }
    }

    /// False if there was no such root.
    pub fn remove_root(&self, name: &str) -> Result<bool> {
        if !self.folder.remove(ROOTS, name)? {
            return Ok(false);
        }
        failpoint::reached("root-removed");
        self.sync_scope(split_root_name(name).0).map(|()| true)
    }

    /// Makes durable what any process has done to the roots, and removes the scopes that have none. Without this, a
    /// power cut could bring back a root whose objects have been freed.
    pub(super) fn sync_roots(&self) -> Result<()> {
        for scope in self.scopes()? {
            if fs::remove_dir(self.folder.file(ROOTS, &scope)).is_err() {
                self.sync_scope(&scope)?;
            }
        }
        self.folder.sync(ROOTS)
    }

    fn sync_scope(&self, scope: &str) -> Result<()> {
        match self.folder.sync(&format!("{ROOTS}/{scope}")) {
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) => self.folder.sync(ROOTS),
            synced => synced,
        }
    }
}

/// What to do if a root has the name already.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    Replace,
    Keep,
}
