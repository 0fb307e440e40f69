//! `push`, and finding the remote that another command is given in place of a path.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::one_line;
use url::Url;

use super::arguments::{ConfigFlags, PushArguments, uri_text};
use super::output::Out;
use super::progress::Bar;
use crate::capture::Progress;
use crate::collection::Kept;
use crate::remote::{Remote, is_remote};
use crate::resolve::Environment;

pub fn push(
    PushArguments { place, destination, snapshot, replace, config }: PushArguments,
    out: &mut Out,
) -> Result<()> {
    let (url, environment) = locate(&destination, config)?;
    let (remote, name) = Remote::of_snapshot(&url, &environment)?;
    let (snapshot, _loan) = place.borrow_snapshot(&snapshot)?;
    if snapshot.size().0 == 0 {
        log::warn!("the snapshot has no members");
    }
    let progress = Progress::default();
    let sent = Bar::during(|| Some(progress.get()), || remote.push(&snapshot, &name, replace, &progress))?;
    log::info!("sent {} for {}/{}", show_size(sent), remote.shown(), one_line(&name));
    out.line(snapshot.id()?)
}

/// A remote that was given as a command's `PATH`, with the names that it has.
pub struct ListedRemote {
    pub remote: Remote,
    pub names: Vec<String>,
    pub environment: Environment,
}

impl ListedRemote {
    /// `None` if `path` is missing, or is not a remote's URI.
    pub fn at(path: Option<&Path>) -> Result<Option<Self>> {
        let Some(path) = path.filter(|path| is_remote(&path.to_string_lossy())) else { return Ok(None) };
        let (url, environment) = locate(path.as_os_str(), None)?;
        let remote = Remote::new(&url, &environment)?;
        let names = remote.names()?;
        if names.is_empty() {
            log::warn!("{} has no names; if it should, check the URI, which does not end in `/NAME`", remote.shown());
        }
        Ok(Some(Self { remote, names, environment }))
    }

    /// Each name as a pin, and the errors of the names that cannot be read.
    pub fn kept(self) -> (Vec<Kept>, Vec<Error>) {
        let (mut kept, mut failures) = (Vec::new(), Vec::new());
        for name in self.names {
            match self.remote.summary(&name) {
                Ok(summary) => kept.push(Kept { summary, current: false, held: false, pins: vec![name] }),
                Err(error) => failures.push(error),
            }
        }
        (kept, failures)
    }
}

/// Makes a remote's URI absolute, and gives the environment that it is reached with.
fn locate(uri: &OsStr, config: Option<PathBuf>) -> Result<(Url, Environment)> {
    let (_, environment) = ConfigFlags { config, ..ConfigFlags::default() }.load()?;
    Ok((collectionfs_common::uri::resolve(&uri_text(uri), environment.base.as_ref())?, environment))
}
