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
use super::remote::RemoteArgument;
use crate::collection::stores;
use crate::daemon::protocol::ControlRequest;

pub fn verify(place: &AnyPlace, name: Option<&str>, out: &mut Out) -> Result<u8> {
    let Audit { objects, bytes, damage } = match RemoteArgument::at(place.path.as_deref(), name)? {
        Some(remote) => remote.verify()?,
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
pub fn gc(place: &AnyPlace, grace: Option<Duration>, max_unused: Option<f64>, out: &mut Out) -> Result<u8> {
    if let Some(remote) = RemoteArgument::at(place.path.as_deref(), None)? {
        let freed = remote.gc(grace, max_unused)?;
        return out.line(format_args!("freed {}", show_size(freed))).map(|()| 0);
    }
    if grace.is_some() || max_unused.is_some() {
        return Err(Error::usage("--grace and --max-unused are for a remote; a store knows what its readers need"));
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
