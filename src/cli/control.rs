//! The commands that send a request to a daemon, and print its answer.

use std::path::{Path, PathBuf};
use std::time::Duration;

use collectionfs_common::error::{Error, IoContext, Result};
use collectionfs_common::text::show_path;

use super::diff::print_differences;
use super::exit::report;
use super::output::Out;
use super::progress::Bar;
use crate::daemon::program::Target;
use crate::daemon::protocol::{ControlRequest, Refreshed};
use crate::uri::Override;

/// Asks the daemon of the mount that `path` is in. `request` is given `path` relative to the root of that mount.
fn ask<T: serde::de::DeserializeOwned>(path: &Path, request: impl FnOnce(String) -> ControlRequest) -> Result<T> {
    let target = Target::find(path)?;
    target.ask(&request(target.path.clone()))
}

pub fn refresh(path: &Path, reread: bool, out: &mut Out) -> Result<u8> {
    let target = Target::find(path)?;
    let refreshed: Vec<Refreshed> = Bar::during(
        || target.progress(),
        || target.ask(&ControlRequest::Refresh { path: target.path.clone(), reread }),
    )?;
    for Refreshed { name, id } in &refreshed {
        match (id, name) {
            (Ok(id), Some(name)) => out.line(format_args!("{id}\t{name}"))?,
            (Ok(id), None) => out.line(id)?,
            (Err(_), _) => {}
        }
    }
    out.flush()?;
    Ok(report(refreshed.iter().filter_map(|refreshed| refreshed.id.as_ref().err())))
}

pub fn register(mountpoint: &Path, name: String, uri: String, options: Vec<Override>) -> Result<()> {
    ask(mountpoint, |_| ControlRequest::Register { name, uri, options })
}

pub fn unregister(mountpoint: &Path, name: String) -> Result<()> {
    ask(mountpoint, |_| ControlRequest::Unregister { name })
}

pub fn restart(mountpoint: &Path) -> Result<()> {
    ask(mountpoint, |_| ControlRequest::Restart)
}

pub fn reload(mountpoint: &Path) -> Result<u8> {
    let failures: Vec<Error> = ask(mountpoint, |_| ControlRequest::Reload)?;
    // The daemon of an earlier version does not know this request.
    let notices: Vec<String> = ask(mountpoint, |_| ControlRequest::StrayPins).unwrap_or_default();
    notices.iter().for_each(|notice| log::warn!("{notice}"));
    Ok(report(&failures))
}

/// `errors` is the flag `--errors`, with its file if it has one.
pub fn wait(
    path: &Path,
    since: String,
    timeout: Option<Duration>,
    errors: Option<Option<PathBuf>>,
    out: &mut Out,
) -> Result<()> {
    let hash_of = |copy: &PathBuf| std::fs::read(copy).map(|text| blake3::hash(&text)).cannot("read", copy);
    let errors_seen = errors.as_ref().and_then(Option::as_ref).map(hash_of).transpose()?;
    let differences: Option<_> = ask(path, |path| match errors {
        None => ControlRequest::Wait { path, since, timeout },
        Some(_) => ControlRequest::WaitOrErrors { path, since, timeout, errors_seen },
    })?;
    let timed_out = || Error::other(format!("{}: timed out with no change", show_path(path)));
    print_differences(differences.ok_or_else(timed_out)?, false, out)
}

pub fn doc(mountpoint: &Path, uri: String, out: &mut Out) -> Result<()> {
    let mut daemon = Target::find(mountpoint)?.connect()?;
    let mut len: usize = daemon.ask(&ControlRequest::Doc { uri })?;
    while len > 0 {
        out.bytes(&daemon.bytes(len)?)?;
        len = daemon.answer()?;
    }
    Ok(())
}
