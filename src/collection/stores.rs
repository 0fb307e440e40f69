//! Where a user's store is, and which of its pins are whose.
//!
//! All mounts and jobs share the default store. Each mount point, and each source of a `run`, has a scope in it, with
//! pin names of its own. Earlier releases kept a whole store for each, beside the present one. A scope has the name of
//! that store, and once that has been taken in, a symbolic link of that name stands for the scope.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;
use collectionfs_store::{Store, is_store};

use crate::upgrade;

/// The name of the default store in the state directory.
const DEFAULT: &str = "store";

/// A store, and a scope in it. A store that is given with `--store` has only the empty scope.
#[derive(Clone, Debug, PartialEq)]
pub struct StoreAddress {
    pub directory: PathBuf,
    pub scope: String,
}

impl StoreAddress {
    /// A scope of a store that is open.
    pub fn of(store: &Store, scope: &str) -> Self {
        Self { directory: store.directory().into(), scope: scope.into() }
    }

    /// The default store, with the empty scope.
    pub fn default_store() -> Result<Self> {
        Ok(Self { directory: home()?.join(DEFAULT), scope: String::new() })
    }

    /// The store of a mount that names none.
    pub fn of_mount(canonical_mountpoint: &Path) -> Result<Self> {
        Ok(Self { scope: name_for(canonical_mountpoint), ..Self::default_store()? })
    }

    /// The store of a command on a source, if it names none. The source is given by its identity.
    pub fn of_source(source: &str) -> Result<Self> {
        // A query may hold a signature, so it goes into the hash alone.
        let readable = name_for(Path::new(source.split('?').next().unwrap_or_default()));
        let readable = readable.rsplit_once('.').map_or("", |(readable, _)| readable);
        Ok(Self { scope: format!("run.{}", name_for(&Path::new(source).join(readable))), ..Self::default_store()? })
    }

    /// What `--store PATH` means: a store of its own, unless `path` stands for a scope of the default store.
    pub fn given(path: &Path) -> Self {
        let path = upgrade::main_store(path).components().as_path();
        let (parent, name) = (path.parent().unwrap_or(path), path.file_name().unwrap_or_default().to_string_lossy());
        let is_home = || home().is_ok_and(|home| home == parent || same_directory(&home, &Path::new(".").join(parent)));
        match is_scope_name(&name) && (is_link_to_default(path) || is_home()) {
            true => Self { directory: parent.join(DEFAULT), scope: name.into() },
            false => Self { directory: path.into(), scope: String::new() },
        }
    }

    /// The path that `--store` takes for this address.
    pub fn path(&self) -> PathBuf {
        if self.scope.is_empty() { self.directory.clone() } else { self.directory.with_file_name(&self.scope) }
    }

    /// The store that an earlier release kept for this scope, unless that has been taken in.
    pub fn earlier_store(&self) -> Option<PathBuf> {
        Some(self.path()).filter(|path| !self.scope.is_empty() && path.is_dir() && !is_link_to_default(path))
    }

    /// Opens the store, and takes in what an earlier release kept for the scope. `on_step` is called now and then
    /// meanwhile.
    pub fn open(&self, on_step: &mut dyn FnMut()) -> Result<Arc<Store>> {
        let store = upgrade::open_store(&self.directory, on_step)?;
        self.take_in(&store, on_step).map(|()| store)
    }

    pub fn take_in(&self, store: &Arc<Store>, on_step: &mut dyn FnMut()) -> Result<()> {
        let Some(earlier) = self.earlier_store() else { return Ok(()) };
        let _one_process_at_a_time = store.lock(&format!("upgrade {}", self.scope))?;
        if self.earlier_store().is_some() && upgrade::take_in(store, &self.scope, &earlier, on_step)? {
            // The emptied store may be a symbolic link, if the user had moved it to another disk.
            let _ = fs::remove_dir(&earlier).or_else(|_| fs::remove_file(&earlier));
            self.link();
        }
        Ok(())
    }

    /// Makes the link that stands for the scope. A failure is ignored, since `--store` takes the path without the link too.
    pub fn link(&self) {
        if !self.scope.is_empty() {
            let _ = symlink(DEFAULT, self.path());
        }
    }

    /// Whether a mount or a pin has used this scope, in this release or an earlier one.
    pub fn was_used(&self) -> bool {
        is_store(&self.path()) || !self.scope.is_empty() && self.directory.join("roots").join(&self.scope).is_dir()
    }

    /// Refuses what is not a store, so that a mistyped `--store` makes none.
    pub fn check(&self) -> Result<()> {
        let path = self.path();
        match path.join("format").metadata() {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error).cannot("open the store", &path),
            // A store that has lost `format` passes, since opening it gives an error that says how to mend it.
            Err(_) if !path.join("roots").is_dir() && !self.was_used() && self.directories().is_empty() => {
                Err(Error::usage(format!(
                    "{} is not a store; `collectionfs status` and `collectionfs snapshots` show where yours are",
                    show_path(&path)
                )))
            }
            _ => Ok(()),
        }
    }

    /// The directories that have roots of this address now. An empty scope stands for the whole store.
    pub fn directories(&self) -> Vec<PathBuf> {
        let earlier = match self.scope.is_empty() {
            true => self.earlier_scopes().iter().map(Self::path).collect(),
            false => Vec::from_iter(self.earlier_store()),
        };
        let stores = [self.directory.clone()].into_iter().chain(earlier);
        let all = stores.flat_map(|store| [vec![store.clone()], upgrade::annexes(&store)].concat());
        all.filter(|store| store.join("roots").is_dir()).collect()
    }

    /// For the default store, the scopes that still have a store of an earlier release.
    pub fn earlier_scopes(&self) -> Vec<Self> {
        let is_default = self.directory.ends_with(DEFAULT);
        let beside = self.directory.parent().filter(|_| is_default).map(entries).unwrap_or_default();
        let scopes = beside.iter().map(|path| Self::given(path));
        scopes.filter(|scope| scope.earlier_store().is_some_and(|store| is_store(&store))).collect()
    }
}

/// The user's state directory for collectionfs.
fn home() -> Result<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    let homeless = || Error::usage("there is no home directory for the store; give --store, or set XDG_STATE_HOME");
    let home = state.ok_or_else(homeless)?.join("collectionfs");
    Ok(home.canonicalize().unwrap_or(home))
}

/// A file name that starts like the last part of `path`, and differs for each path.
/// Scopes, and so their pins, are found by this name, so the way it is made must never change.
pub fn name_for(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let readable: String = name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).take(40).collect();
    let hash = blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex();
    format!("{readable}.{}", &hash[..16]).trim_start_matches('.').to_owned()
}

fn is_scope_name(name: &str) -> bool {
    name.rsplit('.').next().is_some_and(|hash| hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn is_link_to_default(path: &Path) -> bool {
    path.read_link().is_ok_and(|target| target == Path::new(DEFAULT))
}

pub fn same_directory(a: &Path, b: &Path) -> bool {
    a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

/// The default store, and any store that the user has put beside it. A user with no home has none.
pub fn defaults() -> Vec<StoreAddress> {
    let Ok(default) = StoreAddress::default_store() else { return Vec::new() };
    let beside = default.directory.parent().map(entries).unwrap_or_default();
    let others = beside.iter().filter(|path| is_store(path)).map(|path| StoreAddress::given(path));
    let others: Vec<_> = others.filter(|other| other.scope.is_empty() && *other != default).collect();
    [vec![default], others].concat()
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
