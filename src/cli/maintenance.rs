//! `verify` and `gc`, of a store or a remote.

use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, show_path};
use collectionfs_store::{Audit, Store};

use super::arguments::AnyPlace;
use super::exit::report;
use super::output::Out;
use super::place::in_store;
use super::remote::ListedRemote;
use crate::collection::stores;
use crate::daemon::protocol::ControlRequest;

/// The default of `--grace`.
const DEFAULT_GRACE: Duration = Duration::from_secs(24 * 3600);

pub fn verify(place: &AnyPlace, out: &mut Out) -> Result<u8> {
    let Audit { objects, bytes, damage } = match ListedRemote::at(place.path.as_deref())? {
        Some(ListedRemote { remote, names, environment }) => remote.verify(&names, &environment)?,
        None => place
            .whole_store()?
            .ok_or_else(|| Error::usage("give a mount point or --store"))?
            .ask(&ControlRequest::Verify)?,
    };
    let verdict = if damage.is_empty() { "all sound" } else { "found damage" };
    out.line(format_args!("checked {} ({}): {verdict}", count(objects, "object"), show_size(bytes)))?;
    out.flush()?;
    Ok(report(&damage))
}

/// Frees garbage in a remote, in one store, or with no argument in each default store that is not in use.
pub fn gc(place: &AnyPlace, grace: Option<Duration>, out: &mut Out) -> Result<u8> {
    if let Some(ListedRemote { remote, .. }) = ListedRemote::at(place.path.as_deref())? {
        let freed = remote.collect_garbage(grace.unwrap_or(DEFAULT_GRACE))?;
        return out.line(format_args!("freed {}", show_size(freed))).map(|()| 0);
    }
    if grace.is_some() {
        return Err(Error::usage("--grace is for a remote; a store knows what its readers need"));
    }
    if let Some(target) = place.whole_store()? {
        let mut freed: u64 = target.ask(&ControlRequest::Gc)?;
        let annexes = place.store.as_deref().map_or(Ok(Vec::new()), stores::with_annexes)?;
        for annex in annexes.iter().skip(1).filter(|annex| !Store::is_in_use(annex)) {
            freed += in_store(annex, None)?.ask::<u64>(&ControlRequest::Gc)?;
        }
        return out.line(format_args!("freed {}", show_size(freed))).map(|()| 0);
    }
    let mut failures = Vec::new();
    for store in stores::defaults()?.iter().filter(|store| !Store::is_in_use(store)) {
        match in_store(store, None).and_then(|target| target.ask(&ControlRequest::Gc)) {
            Ok(freed) => out.line(format_args!("freed {} in {}", show_size(freed), show_path(store)))?,
            Err(error) => failures.push(error),
        }
    }
    Ok(report(&failures))
}
