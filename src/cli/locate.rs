//! Turning an argument into a snapshot, in the same way for every command.
//!
//! The argument is tried as each of these, in this order:
//!
//! 1. a path in a mount, which means what that mount shows, or in the copy that a `run` made in place of a mount;
//! 2. a former mount point, or with `--store` a collection that the store has saved, which means what was saved last;
//! 3. a configured name or a URI, whose snapshot is taken now. That includes `URI?snapshot=PIN` and a remote's URI.

use std::path::Path;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, show_path};
use collectionfs_common::uri::{file_path, is_relative, redact};

use super::arguments::{ConfigFlags, Place, SnapshotArgument, uri_text};
use super::progress::Bar;
use crate::collection::stores::StoreAddress;
use crate::collection::{CURRENT, StoredCollection};
use crate::config::Config;
use crate::daemon::program::stored::{Saved, former_mount};
use crate::daemon::program::{Borrowed, Connection, Target};
use crate::daemon::protocol::{ControlRequest, Refreshed};
use crate::export::PrivateCopy;
use crate::snapshot::Snapshot;
use crate::uri::Override;

/// A snapshot that this process can read for as long as this lives.
pub struct Located {
    pub snapshot: Snapshot,
    _loan: Option<Connection>,
    pub target: Target,
}

/// What a command wants of a collection.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted<'a> {
    /// Its current snapshot. If `refresh`, that must be read from the source now.
    Current { refresh: bool },
    /// The kept snapshot with this pin or id, and no other.
    Kept(&'a str),
    /// The pin of this name itself, or with an empty name the list of them.
    Pin(&'a str),
}

/// The snapshot that an argument stands for.
pub fn locate(argument: &SnapshotArgument) -> Result<Located> {
    locate_as(argument, CURRENT)
}

/// The snapshot with this pin or id, or `current`, of the collection that an argument stands for.
pub fn locate_as(argument: &SnapshotArgument, label: &str) -> Result<Located> {
    let wanted = if label == CURRENT { Wanted::Current { refresh: argument.refresh } } else { Wanted::Kept(label) };
    let target = argument.place.target(wanted)?;
    let (snapshot, _loan) = match Bar::during(|| target.progress(), || target.borrow(label))? {
        Borrowed::Readable(snapshot, loan) => (Arc::unwrap_or_clone(snapshot), loan),
        Borrowed::InRemote(uri, id) => return argument.place.pushed(&uri, &id),
    };
    argument.place.check_options(&snapshot, label)?;
    Ok(Located { snapshot, _loan, target })
}

impl SnapshotArgument {
    /// Who answers for the snapshot, for a command that has its work done there.
    pub fn target(&self) -> Result<Target> {
        self.place.target(Wanted::Current { refresh: self.refresh })
    }
}

impl Place {
    pub fn target(&self, wanted: Wanted) -> Result<Target> {
        let (text, config) = (uri_text(self.path.as_os_str()), Config::load(&self.config_flags.sources()?)?);
        let is_configured = config.find(text.split('?').next().unwrap_or_default()).is_some();
        let may_be_path = self.store.is_none() && (self.path.exists() || !is_configured && !is_only_a_uri(&self.path));
        if may_be_path && let Some(target) = Target::locate(&self.path)? {
            return self.in_mount(target, wanted);
        }
        collectionfs_store::failpoint::reached("found-no-mount");
        if may_be_path && let Some(copy) = PrivateCopy::around(&self.path) {
            return self.in_mount(Target::of_copy(copy)?, wanted);
        }
        if may_be_path && let Some(target) = self.at_former_mount(wanted)? {
            return Ok(target);
        }
        if let Some(target) = self.saved(&text, &config, wanted)? {
            return Ok(target);
        }
        self.check_source(&text, &config, wanted)?;
        // A mount may have come up meanwhile, and have made its empty mount point look like a source.
        if may_be_path && let Some(target) = Target::locate(&self.path)? {
            return self.in_mount(target, wanted);
        }
        let address = self.given_store(&config).map_or_else(|| self.address_of(&text, &config), Ok)?;
        Target::source(&address, config, &text)
    }

    /// Whether a store has a pin or a last snapshot of this URI.
    pub fn has_saved(&self, pin: &str) -> bool {
        let config = self.config_flags.sources().and_then(|sources| Config::load(&sources));
        let saved = config.and_then(|config| self.saved(&uri_text(self.path.as_os_str()), &config, Wanted::Pin(pin)));
        saved.is_ok_and(|saved| saved.is_some())
    }

    fn in_mount(&self, target: Target, wanted: Wanted) -> Result<Target> {
        self.refuse_options("is in a mount, which has its own options")?;
        if wanted == (Wanted::Current { refresh: true }) {
            let request = ControlRequest::Refresh { path: target.path.clone(), reread: false };
            let refreshed: Vec<Refreshed> = Bar::during(|| target.progress(), || target.ask(&request))?;
            refreshed.into_iter().try_for_each(|refreshed| refreshed.id.map(drop))?;
        }
        Ok(target)
    }

    fn refuse_options(&self, why: &str) -> Result<()> {
        match self.config_flags.options.given.is_empty() {
            true => Ok(()),
            false => {
                Err(Error::usage(format!("{} {why}; drop -o, or give the collection's URI", show_path(&self.path))))
            }
        }
    }

    /// `None` if the path was never a mount point, or has become a source since.
    fn at_former_mount(&self, wanted: Wanted) -> Result<Option<Target>> {
        let Some((address, rest)) = former_mount(&self.path)? else { return Ok(None) };
        let has_files = self.path.is_file() || self.path.read_dir().is_ok_and(|mut entries| entries.next().is_some());
        let (saved, refresh) = (Saved::at(&address)?, wanted == Wanted::Current { refresh: true });
        let collection = match saved.collection_at(&rest) {
            found if has_files && (refresh || found.is_err()) => return Ok(None),
            found => found?,
        };
        self.refuse_options("is a former mount point, and means what was saved there")?;
        if !refresh {
            return Target::stored(&address, Some(collection)).map(Some);
        }
        self.source_of(&saved, &collection, &address).map(Some)
    }

    /// The source that a former mount showed, with the options that it had.
    fn source_of(&self, saved: &Saved, collection: &StoredCollection, address: &StoreAddress) -> Result<Target> {
        let unknown = || {
            Error::unavailable(format!("{}: its source and options are not recorded; give its URI", collection.label))
        };
        let last = saved.last_of(collection).ok_or_else(unknown)?;
        let (source, mut sources) = (last.about.source.as_deref().ok_or_else(unknown)?, self.config_flags.sources()?);
        let name = last.owner.as_ref().and_then(|owner| owner.name.as_deref());
        let config = Config::load(&sources)?;
        if let Some(name) = name.filter(|name| config.find(name).is_some()) {
            return Target::source(address, config, name);
        }
        let given = |(keyword, value): &(String, String)| Override { keyword: keyword.clone(), value: value.clone() };
        sources.overrides = last.about.options.iter().map(given).collect();
        // The recorded source has lost any query, and a pin of it must not be filed under another name than the mount's.
        let (config, uri) = (Config::load(&sources)?, source.replace('?', "%3F").replace('#', "%23"));
        let uri = if source.starts_with('/') { collectionfs_common::uri::file_uri(Path::new(source)) } else { uri };
        match config.select(Some(&uri))?.1.uri.map(|uri| crate::collection::key_of_source(&uri))? == collection.key {
            true => Target::source(address, config, &uri),
            false => Err(Error::usage(format!(
                "{}: to read its source, give its URI, or --config and its name",
                collection.label
            ))),
        }
    }

    /// A collection that a store has saved. The current snapshot is sought there only if `--store` is given.
    fn saved(&self, text: &str, config: &Config, wanted: Wanted) -> Result<Option<Target>> {
        let pin = match wanted {
            Wanted::Current { refresh: false } if self.store.is_some() => None,
            Wanted::Kept(label) if self.store.is_some() => Some(label),
            Wanted::Pin(name) => Some(name),
            Wanted::Current { .. } | Wanted::Kept(_) => return Ok(None),
        };
        let addresses = match self.given_store(config) {
            Some(address) if pin.is_none() && !address.directory.exists() => return Ok(None),
            Some(address) => vec![address.check().map(|()| address)?],
            None => vec![self.address_of(text, config)?, StoreAddress::default_store()?],
        };
        // With `--store`, a relative URI means what it did to a mount with no configuration.
        let here = Config::load(&ConfigFlags { config: None, ..self.config_flags.clone() }.sources()?)?;
        let definitions = [here.select(Some(text))?.1, config.select(Some(text))?.1];
        let mut candidates = Vec::new();
        for address in &addresses {
            let saved = Saved::at(address)?;
            for definition in definitions.iter().skip(usize::from(config.find(text).is_some())) {
                let found = saved.collection_called(text.split('?').next().unwrap_or_default(), definition, pin)?;
                // In the default store, a collection of the same name may be another project's.
                let is_meant = |it: &StoredCollection| {
                    self.given_store(config).is_some() || !saved.is_of_another_source(it, definition)
                };
                candidates.extend(found.filter(is_meant).map(|it| (!saved.has_pin(&it, pin), address, it)));
            }
            if candidates.iter().any(|(lacks_pin, ..)| !lacks_pin) {
                break;
            }
            if self.store.is_some() && candidates.is_empty() && (pin.is_some() || is_missing(text, config)) {
                return Err(saved.lacks(&redact(text.split('?').next().unwrap_or_default())));
            }
        }
        let Some((_, address, collection)) = candidates.into_iter().min_by_key(|(lacks_pin, ..)| *lacks_pin) else {
            return Ok(None);
        };
        if self.given_store(config).is_none() && collection.scope != addresses[0].scope {
            let scope = StoreAddress { scope: collection.scope.clone(), ..address.clone() }.path();
            log::warn!(
                "{}: it has no such pin of its own, so those of {} are meant",
                collection.label,
                show_path(&scope)
            );
        }
        let names_kept = pin.is_some() || collection.snapshot.is_some();
        let target = Target::stored(address, Some(collection))?;
        Ok((names_kept || is_missing(text, config) || target.has_current()?).then_some(target))
    }

    /// Refuses a local source that is missing, or that is likely to be a mount point with nothing mounted on it.
    fn check_source(&self, text: &str, config: &Config, wanted: Wanted) -> Result<()> {
        if is_missing(text, config) && !matches!(wanted, Wanted::Kept(_)) {
            let known = if self.config_flags.config.is_some() { ", and no name in the configuration" } else { "" };
            return Err(Error::unavailable(format!(
                "`{}` names no snapshot: there is no such file or directory, it is in no mount and below no former \
                 mount point, and it is no URI{known}",
                redact(text)
            )));
        }
        let is_empty = self.path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        if is_empty && config.find(text).is_none() && matches!(wanted, Wanted::Current { .. }) {
            // A script whose mount has failed must not pin or publish nothing in its place.
            let path = show_path(&self.path);
            return Err(Error::other(format!(
                "{path} is not in a collectionfs mount, and is empty; mount it, or for an empty snapshot write `{path}?`"
            )));
        }
        Ok(())
    }

    fn given_store(&self, config: &Config) -> Option<StoreAddress> {
        self.store.as_deref().or(config.store.as_deref()).map(StoreAddress::given)
    }

    /// The scope that all commands and runs on a source share.
    fn address_of(&self, text: &str, config: &Config) -> Result<StoreAddress> {
        let (name, definition) = config.select(Some(text))?;
        StoreAddress::of_source(&definition.uri.map_err(|error| error.at(name))?.identity())
    }

    /// The pushed snapshot that a mount shows. It is opened by its name, which gives the times and modes that were
    /// pushed under it, unless that has been given to another snapshot since.
    fn pushed(&self, uri: &str, id: &str) -> Result<Located> {
        let open = |uri: &str| {
            let place = Place { path: uri.into(), store: None, config_flags: self.config_flags.clone() };
            locate(&SnapshotArgument { place, refresh: false })
        };
        let (location, query) =
            uri.split_once('?').map_or((uri, String::new()), |(it, query)| (it, format!("?{query}")));
        let by_name = open(uri).ok().filter(|found| found.snapshot.id().is_ok_and(|found| found.to_string() == id));
        by_name.map_or_else(|| open(&format!("{}/{id}{query}", location.rsplit_once('/').unwrap_or_default().0)), Ok)
    }

    /// Refuses a kept snapshot that was taken with other options than the command line gives.
    fn check_options(&self, snapshot: &Snapshot, label: &str) -> Result<()> {
        let text = uri_text(self.path.as_os_str());
        if self.path.exists() && self.config_flags.options.given.is_empty() {
            return Ok(());
        }
        let mut sources = self.config_flags.sources()?;
        let (_, given) = Config::load(&sources)?.select(Some(&text))?;
        sources.overrides.clear();
        let (_, plain) = Config::load(&sources)?.select(text.split('?').next())?;
        let [options, plain] = [&given, &plain].map(|it| it.uri.as_ref().ok().map(|uri| uri.options.recorded()));
        let is_given = |option: &&(String, String)| plain.as_ref().is_some_and(|plain| !plain.contains(option));
        let other = options.iter().flatten().filter(is_given).find(|option| !snapshot.about.options.contains(option));
        match other.filter(|_| label != CURRENT || given.snapshot.is_some()) {
            Some((keyword, value)) => Err(Error::usage(format!(
                "that snapshot was taken with other options than `{keyword}={}`, and is used as it was taken; drop that",
                one_line(value)
            ))),
            None => Ok(()),
        }
    }
}

/// Whether the argument has a scheme or a query, and names no file. It is then a URI, even if the working directory
/// is in a mount.
pub fn is_only_a_uri(path: &Path) -> bool {
    let text = path.to_string_lossy();
    (!is_relative(&text) || text.contains('?')) && !path.exists()
}

/// Whether the text can only be a local source, and there is none at that path. A kept snapshot needs no source.
fn is_missing(text: &str, config: &Config) -> bool {
    let Ok((name, definition)) = config.select(Some(text)) else { return false };
    let path = definition.uri.ok().and_then(|uri| file_path(&uri.source));
    config.find(&name).is_none()
        && definition.snapshot.is_none()
        && path.is_some_and(|it| it.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound))
}
