//! What the command line said of a supervised mount, as each daemon passes it on to the next.

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_xml::LocalCopies;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::collection::{Entry, Journal, Journaled};
use crate::config::Sources;
use crate::daemon::setup::Setup;
use crate::daemon::supervised::SupervisorLink;
use crate::uri::Override;

/// The names of descriptors that the supervisor keeps: the journal, the store's directory, and each daemon's locks.
pub const JOURNAL: &str = "journal";
pub const STORE: &str = "store";
pub const LOCKS: &str = "locks ";

/// Paths are kept as `OsString`, since serde refuses a `PathBuf` that is not UTF-8.
#[derive(Serialize, Deserialize)]
pub struct Settings {
    pub uri: Option<String>,
    pub scope: String,
    pub allow_other: bool,
    pub no_exec: bool,
    pub logs_in_store: bool,
    pub installed: OsString,
    pub working_directory: OsString,
    excluded: Vec<OsString>,
    file: Option<OsString>,
    bases: [Option<Url>; 2],
    allow: Vec<OsString>,
    copies: LocalCopies,
    overrides: Vec<Override>,
}

impl Journaled for Settings {
    const TOPIC: &str = "settings";
}

impl Settings {
    pub fn new(setup: &Setup, uri: Option<String>, logs_in_store: bool, link: &SupervisorLink) -> Self {
        let Sources { file, base, fallback_base, allow, copies, overrides, .. } =
            setup.sources.clone().unwrap_or_default();
        let environment = setup.registry.environment();
        Self {
            uri,
            scope: setup.registry.scope().into(),
            allow_other: environment.shared,
            no_exec: setup.no_exec,
            logs_in_store,
            installed: link.installed.clone().into(),
            working_directory: std::env::current_dir().unwrap_or_default().into(),
            excluded: environment.excluded_paths.closed.iter().map(OsString::from).collect(),
            file: file.map(OsString::from),
            bases: [base, fallback_base],
            allow: allow.into_iter().map(OsString::from).collect(),
            copies,
            overrides,
        }
    }

    pub fn sources(&self) -> Sources {
        let [base, fallback_base] = self.bases.clone();
        let (file, allow) = (self.file.as_ref().map(PathBuf::from), self.allow.iter().map(PathBuf::from).collect());
        let (copies, overrides) = (self.copies.clone(), self.overrides.clone());
        Sources { file, base, fallback_base, allow, copies, overrides, schemes: Vec::new() }
    }

    pub fn excluded_paths(&self) -> ExcludedPaths {
        ExcludedPaths { closed: self.excluded.iter().map(PathBuf::from).collect() }
    }

    /// Gives a registry a journal that starts with these settings. The supervisor gets the store and this daemon's locks
    /// on it, so that nothing is freed between one daemon and the next.
    pub fn begin_journal(&self, setup: &Setup, link: &Arc<SupervisorLink>) -> Result<(Arc<Journal>, Entry)> {
        let (store, keeper) = (setup.registry.store(), link.clone());
        link.keep(STORE, File::open(store.anchor()).cannot("open the store", store.directory())?);
        store.lock_descriptor().inspect(|locks| link.keep(&format!("{LOCKS}{}", link.succession.started), locks));
        let journal = Journal::new(store.clone(), Box::new(move |file| keeper.keep(JOURNAL, file)));
        setup.registry.set_journal(&journal, setup.only.as_ref());
        Ok((journal.clone(), journal.record(self)))
    }
}
