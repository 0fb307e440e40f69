//! `push`, and what `snapshots`, `unpin`, `verify` and `gc` do when they are given a remote.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{one_line, show_age};
use collectionfs_store::Audit;
use serde_json::json;
use url::Url;

use super::arguments::{ConfigFlags, PushArguments, Retention, uri_text};
use super::exit::report;
use super::locate::locate_as;
use super::output::Out;
use super::progress::Bar;
use crate::capture::Progress;
use crate::config::check_name;
use crate::remote::{GcOptions, Named, PushOptions, Remote, is_remote};
use crate::resolve::Environment;

const DEFAULT_GRACE: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_MAX_UNUSED: f64 = 0.05;

pub fn push(arguments: PushArguments, out: &mut Out) -> Result<()> {
    let PushArguments { source, destination, name, snapshot, replace, message } = arguments;
    let (url, environment) = resolve(&destination, &source.place.config_flags)?;
    let (remote, name) = match name {
        Some(name) => check_name(&name).and_then(|()| Ok((Remote::new(&url, &environment)?, name)))?,
        None => Remote::of_snapshot(&url, &environment)?,
    };
    let located = locate_as(&source, &snapshot)?;
    let snapshot = &located.snapshot;
    if snapshot.size().0 == 0 {
        log::warn!("the snapshot has no members");
    }
    let (options, progress) = (PushOptions { replace, message }, Progress::default());
    let sent = Bar::during(|| Some(progress.get()), || remote.push(snapshot, &name, &options, &progress))?;
    log::info!("sent {} for {}/{}", show_size(sent), remote.shown(), one_line(&name));
    out.line(snapshot.id()?)
}

/// A remote that was given as a command's `PATH`, with or without one of its names.
pub struct RemoteArgument {
    remote: Remote,
    name: Option<String>,
    environment: Environment,
}

impl RemoteArgument {
    /// Takes `REMOTE`, `REMOTE/NAME`, or `REMOTE` and a `name`. `None` if `path` is missing, or is not a remote's URI.
    pub fn at(path: Option<&Path>, name: Option<&str>, flags: &ConfigFlags) -> Result<Option<Self>> {
        let Some(path) = path.filter(|path| is_remote(&path.to_string_lossy())) else {
            return name.map_or(Ok(None), |name| {
                Err(Error::usage(format!("`{}`: only a remote takes a name here", one_line(name))))
            });
        };
        let (url, environment) = resolve(path.as_os_str(), flags)?;
        let remote = Remote::new(&url, &environment)?;
        if let Some(name) = name {
            return check_name(name).map(|()| Some(Self { remote, name: Some(name.into()), environment }));
        }
        // Only the storage can tell whether the last part of the URI is a name. The whole URI is tried first,
        // since the user's keys may give no access to what is above the remote.
        let is_there = |remote: &Remote| if remote.is_on_web() { Ok(false) } else { remote.exists() };
        let found = is_there(&remote);
        if found != Ok(true)
            && let Ok((above, name)) = Remote::of_snapshot(&url, &environment)
            && (above.is_on_web() || is_there(&above) == Ok(true))
        {
            return Ok(Some(Self { remote: above, name: Some(name), environment }));
        }
        if !found? && !remote.is_on_web() {
            log::warn!("{} has no names; if it should, check the URI", remote.shown());
        }
        Ok(Some(Self { remote, name: None, environment }))
    }

    /// The remote, for a command that cannot be limited to one name.
    fn whole(&self, command: &str) -> Result<&Remote> {
        match &self.name {
            Some(name) if !self.remote.is_on_web() => Err(Error::usage(format!(
                "{command} is for a whole remote; give {} without `{}`",
                self.remote.shown(),
                one_line(name)
            ))),
            _ => Ok(&self.remote),
        }
    }

    /// Every name, and the errors of those that cannot be read.
    fn listing(&self) -> Result<(Vec<Named>, Vec<Error>)> {
        let (mut named, mut failures) = (Vec::new(), Vec::new());
        for described in self.remote.describe_all(&self.remote.names()?)? {
            match described {
                Ok(one) => named.push(one),
                Err(error) => failures.push(error),
            }
        }
        Ok((named, failures))
    }

    pub fn snapshots(&self, json: bool, out: &mut Out) -> Result<u8> {
        let (all, failures) = match &self.name {
            Some(name) => (vec![self.remote.describe(name)?], Vec::new()),
            None => self.listing()?,
        };
        let mut rows = Vec::new();
        for Named { name, summary, pushed, description } in &all {
            let (id, taken, members, bytes) = (summary.id.to_string(), summary.taken, summary.members, summary.bytes);
            if json {
                let (taken_at, pushed_at) = (taken.seconds, pushed.seconds);
                out.json_line(&json!({
                    "id": id, "taken": taken_at, "members": members, "bytes": bytes, "current": false, "held": false,
                    "pins": [name], "pushed": pushed_at, "commit": description.commit, "message": description.message,
                }))?;
            }
            let (age, kept_as) = (show_age(taken.age()), format!("pin {}", one_line(name)));
            let message = one_line(description.message.as_deref().unwrap_or_default());
            rows.push([id, members.to_string(), show_size(bytes), age, kept_as, pushed.date(), message]);
        }
        if !json {
            out.table(["SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", "KEPT AS", "PUSHED", "MESSAGE"], &rows)?;
        }
        out.flush().map(|()| report(&failures))
    }

    pub fn unpin(&self, rules: &Retention, out: &mut Out) -> Result<u8> {
        if let Some(name) = self.name.as_ref().filter(|_| !rules.is_given()) {
            return self.remote.unpin(name).map(|()| 0);
        }
        let remote = self.whole("a rule of `unpin`")?;
        let (all, failures) = self.listing()?;
        if all.is_empty() && !remote.exists()? {
            return Err(Error::unavailable(format!("there is no remote at {}; check the URI", remote.shown())));
        }
        for named in rules.expired(all, |named| (&named.name, named.pushed))? {
            if rules.dry_run || remote.unpin_listed(&named)? {
                out.line(one_line(&named.name))?;
            }
        }
        out.flush().map(|()| report(&failures))
    }

    pub fn verify(&self) -> Result<Audit> {
        match &self.name {
            Some(name) => self.remote.verify(name, &self.environment),
            None => self.remote.verify_all(&self.environment),
        }
    }

    /// Returns the bytes freed.
    pub fn gc(&self, grace: Option<Duration>, max_unused: Option<f64>) -> Result<u64> {
        let (grace, max_unused) = (grace.unwrap_or(DEFAULT_GRACE), max_unused.unwrap_or(DEFAULT_MAX_UNUSED));
        self.whole("`gc`")?.collect_garbage(&GcOptions { grace, max_unused })
    }
}

/// Makes a remote's URI absolute, and gives the environment that it is reached with.
fn resolve(uri: &OsStr, flags: &ConfigFlags) -> Result<(Url, Environment)> {
    let (_, environment) = flags.load()?;
    Ok((collectionfs_common::uri::resolve(&uri_text(uri), environment.base.as_ref())?, environment))
}
